"""R-style model formulas.

`parser` expands the text into the objects of `terms`, and `translation` turns each factor's text into Python.
`expression` evaluates that on training and new data, with `interpreter`, `functions` and `values`. `contrasts` codes
the categorical factors.
"""
