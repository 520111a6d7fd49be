"""The fitted models that tests and follow-ups share.

Whatever a sum over blocks closes over is sent to Dask's workers, so only `Study` holds the
sample; the models hold coefficients.
"""
