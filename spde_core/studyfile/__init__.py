"""A study file: its text, its kinds of value, and the sections that every study has."""
