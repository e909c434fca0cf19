"""Intervals, orders, stopping rules and multilevel estimates. It knows no SPDE."""
