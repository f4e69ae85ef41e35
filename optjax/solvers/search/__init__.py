"""Finding the length of a step."""
