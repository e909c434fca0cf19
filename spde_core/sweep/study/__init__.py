"""From a study file to its checked cases."""
