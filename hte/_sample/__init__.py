"""The rows that are used: their arms, strata, units and ranks."""
