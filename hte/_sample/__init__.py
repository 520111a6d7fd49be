"""A frame to clean numbers: the only place that knows dtypes and missing values."""
