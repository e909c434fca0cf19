"""What watches the steps: the regularity terms, errors against a reference, and functionals."""
