"""Models and estimates of the covariance of the errors: model-based, sandwich, and reported by another library."""
