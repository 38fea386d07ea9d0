"""The implementations of `SelectionMethod`. Each holds only options, so it can be rerun on resampled rows."""
