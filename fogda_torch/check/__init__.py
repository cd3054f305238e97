"""`fogda check`: whether this machine gives the right numbers, and what a run will cost on it."""
