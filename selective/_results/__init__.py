"""The public results classes, which compute their tests and intervals on first access.

Methods that draw or summarize quote their matplotlib and statsmodels annotations. `inspect.signature` would otherwise
resolve those lazy imports: matplotlib is optional, and statsmodels is slow to import.
"""
