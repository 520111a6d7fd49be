"""A result in sentences and tables, and the four formats."""
