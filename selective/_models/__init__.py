"""The public model classes, which validate their arguments, run a selection method and return its results."""
