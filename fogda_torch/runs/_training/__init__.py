"""A run while it trains. `run` is the way in."""
