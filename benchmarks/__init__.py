"""Benchmarks and the calibration experiment. Each module runs with `python -m`."""
