"""A fitted model, its posterior, and predictions from them."""
