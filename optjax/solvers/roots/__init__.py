"""Methods for `Root` and `FixedPoint` problems."""
