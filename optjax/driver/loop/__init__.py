"""The one loop of all solves: its steps, the schedule of its tests, and its verdict."""
