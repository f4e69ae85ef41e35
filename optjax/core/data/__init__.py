"""Data as people hold it: lists, masked arrays, frames with labels, and numbers wider than JAX's."""
