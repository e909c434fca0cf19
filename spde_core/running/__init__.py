"""Planning what is missing, computing it on Dask workers, and storing it."""
