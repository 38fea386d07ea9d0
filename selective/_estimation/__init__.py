"""Running a selection on a model's data, and the refits, effects and validation that follow it."""
