"""Variable selection algorithms, for one response y and for every response on a line ``y + t * direction``."""
