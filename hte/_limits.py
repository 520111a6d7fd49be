"""Sizes past which a request is refused before its memory is asked for (docs/limits.md)."""

FORMULA_LENGTH = 10_000
NESTING = 20
COLUMNS = 300
LEVELS = 200
EXPOSURE_LEVELS = 50  # each is crossed with the treatment and the covariates
CELLS = 20_000
DRAWS = 100_000
PANEL_CELLS = 20_000_000  # units times periods, in a panel that is mostly gaps
COUNTED_VALUES = 200_000_000  # rows times columns, once a table of counts is written out
RESULTS = 500  # of one call: outcomes times contrasts
NUMBERED_ARMS = 12  # a treatment with more numbers than this is taken for a dose

# Up to this many rows everything is learned from all of them. Above it, rank cut points,
# thresholds and stateful transforms are learned from a fixed random sample of this size.
PILOT_ROWS = 20_000
