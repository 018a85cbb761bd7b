"""Work on a Dask cluster. Dask is optional, so it is imported only once a cluster is asked for."""
