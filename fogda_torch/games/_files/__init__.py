"""Reading a payoff matrix from a file. `payoff_file` is the way in."""
