"""A run's settings: their types, which go together, and those of earlier releases. None of it imports torch."""
