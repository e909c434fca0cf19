"""The scheme: schedules, time grids, Brownian increments and the one stepper."""
