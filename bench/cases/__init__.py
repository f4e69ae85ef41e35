"""Each module here has a function `races(settings)`, and is a case that the command line can name."""
