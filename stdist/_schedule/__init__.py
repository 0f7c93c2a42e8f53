"""Where tasks run: the only package that knows Dask's cluster."""
