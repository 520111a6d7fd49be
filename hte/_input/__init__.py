"""From a formula and the caller's table to a sample of numbers."""
