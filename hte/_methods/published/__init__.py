"""The five papers' tests, and the helpers that only they use."""
