"""`sweep:` tests the regularity estimate on every combination of its values."""
