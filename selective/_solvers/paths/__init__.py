"""Forward stepwise, least angle regression and the lasso path, which add or delete one column per step."""
