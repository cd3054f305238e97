"""The stages that solve a matrix game. `search` gives their order."""
