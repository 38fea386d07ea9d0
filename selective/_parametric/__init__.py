"""Selection events, their truncation sets along lines through the response, and the tests that condition on them."""
