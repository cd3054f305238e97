"""A run while it trains. Start reading at `run.py`."""
