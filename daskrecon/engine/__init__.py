"""All that knows dask's machinery: graphs, chunks, clusters and plans."""
