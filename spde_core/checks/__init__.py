"""The checks that can fail: the literal replay, the measured accuracy and the verdicts."""
