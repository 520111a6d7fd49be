"""Any library's table as pandas columns, and what is wrong with a file."""
