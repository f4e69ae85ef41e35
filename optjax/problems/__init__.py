"""Problem types with their optimality conditions. The public ones are exported by `optjax`."""
