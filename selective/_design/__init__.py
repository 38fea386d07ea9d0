"""From named columns to a least-squares problem, and the estimates of a chosen model."""
