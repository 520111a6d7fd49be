"""Text to roles: splitting a formula, resolving its names and handing terms to an engine."""
