"""Methods that draw batches of samples."""
