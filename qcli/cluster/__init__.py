"""Running work on a Dask cluster, for `--cluster`."""
