"""Small solves under `jit` and `jit(grad)`. Each is timed in a process of its own: `python -m bench.traced`."""
