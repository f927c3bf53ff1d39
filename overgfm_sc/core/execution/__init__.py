"""The division of the cells into chunks, and the running of tasks on them by threads or a Dask cluster."""
