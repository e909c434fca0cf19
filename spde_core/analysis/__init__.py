"""What is computed from the steps, or exactly: regularity terms, errors and statistics."""
