"""The equation: its linear part, its drift, its noise and its initial value."""
