"""A formula's Python, run on the columns and turned into numbers."""
