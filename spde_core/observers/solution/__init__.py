"""The errors of some schemes against the known `solution` of their equation."""
