"""Tables, plots, notes and methods text of fitted results.

matplotlib is optional, and is imported when a plot is first drawn. `tables` and `summaries` import statsmodels, which
is slow to load, so other packages must import those two modules lazily.
"""
