"""The function protocols, and their algebra: sums, multiples, conjugates and `PerLeaf`."""

from optjax.functions import operators as operators
