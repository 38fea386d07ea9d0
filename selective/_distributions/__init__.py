"""The distribution of an estimate, given an event."""
