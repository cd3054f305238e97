"""What is made from a saved run: samples and scores."""
