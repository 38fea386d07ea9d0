"""Input handling: data frames, formulas, arguments and other libraries' models, converted to a `Dataset`."""
