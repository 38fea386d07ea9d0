"""Linear algebra and geometry on arrays, with no statistics in them."""
