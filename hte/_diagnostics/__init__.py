"""Warnings and refusals. They read fits, and never make them."""
