"""The loop, stopping, history, progress and derivatives of every solver."""
