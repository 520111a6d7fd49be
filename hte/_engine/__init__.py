"""Sums over rows. The only package that knows about blocks' sizes, threads and Dask."""
