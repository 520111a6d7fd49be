"""The result, its follow-ups, tables and plots."""
