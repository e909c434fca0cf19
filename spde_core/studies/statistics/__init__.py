"""The `statistics:` section: observables as time passes, their averages, and the mean fields."""
