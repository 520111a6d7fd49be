"""The nulls: their names, their families and their sides. `_report/claims.py` has their words."""

NULLS = (
    "average",
    "zero",
    "constant",
    "nonnegative",
    "nonpositive",
    "dominance",
    "reverse-dominance",
    "equal",
    "exposure",
    "spillover",
    "proportional",
)
BY_NAME = ("spillover", "proportional")  # never part of null="all"
USUAL = ("average", "zero", "constant", "nonnegative", "dominance", "exposure")
# Where lower is better, the usual nulls of no harm are these.
MIRRORED = {"nonnegative": "nonpositive", "dominance": "reverse-dominance"}
DISTRIBUTIONAL = ("dominance", "reverse-dominance", "equal")

# The sign of a benefit that would contradict the null; 0 where either sign would.
SIDE = {
    "zero": 0,
    "constant": 0,
    "equal": 0,
    "nonnegative": -1,
    "dominance": -1,
    "nonpositive": 1,
    "reverse-dominance": 1,
}


def response_order(null: str, order: int) -> int:
    """0 for a null about means, else the order of the distribution functions compared."""
    return 0 if null not in DISTRIBUTIONAL else 1 if null == "equal" else order
