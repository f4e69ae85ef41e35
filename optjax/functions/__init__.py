"""The function protocols, and their algebra: sums, multiples, conjugates and `PerLeaf`."""
