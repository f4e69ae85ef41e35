"""Methods that take the terms and constraints of a problem in turn."""
