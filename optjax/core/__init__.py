"""Private foundations: the pytree base, tree arithmetic and input checks."""
