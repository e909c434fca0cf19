"""Closed forms that need no sampling: the lemma's weights, exact ratios and exact errors."""
