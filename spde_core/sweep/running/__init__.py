"""Planning what is missing, and computing it on Dask workers."""
