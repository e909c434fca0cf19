"""Studies: the study file, its cases, their batches on Dask, the stores and the tables."""
