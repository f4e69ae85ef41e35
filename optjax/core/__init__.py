"""Private foundations: the pytree base, tree arithmetic, input checks and the function protocol."""
