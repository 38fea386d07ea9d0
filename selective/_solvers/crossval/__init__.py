"""Cross-validation of a penalty or a step count, at the observed response and along lines of responses."""
