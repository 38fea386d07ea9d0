"""The labels, notes and sentences that describe families, covariances and selections."""
