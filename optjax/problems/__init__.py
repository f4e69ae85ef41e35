"""The problem types. The public ones are exported by `optjax`."""
