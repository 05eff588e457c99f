"""Starting, joining and watching dask clusters, with messages for what goes wrong."""
