"""The nulls, in words."""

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

_WORDS = {
    "average": "the average effect is zero",
    "zero": "the effect is zero{every}",
    "constant": "the effect is the same in every subgroup",
    "nonnegative": "the effect is zero or positive{every}",
    "nonpositive": "the effect is zero or negative{every}",
    "dominance": "treatment never {raises} {low}{any}",
    "reverse-dominance": "treatment never {lowers} {low}{any}",
    "equal": "treatment leaves the outcome's distribution unchanged{every}",
    "exposure": "the effect is the same at every exposure",
    "spillover": "in each arm, the mean outcome is the same at every exposure",
    "proportional": "the effect is the same in percent in every subgroup",
}
_LOW = {
    1: "the chance of falling below any outcome level",
    2: "the expected {gap} any outcome level (order 2)",
    3: "the expected squared {gap} any outcome level (order 3)",
}

# The same for a censored time, up to its horizon.
_TIMED = _WORDS | {"equal": "treatment leaves the survival curve unchanged{every}"}
_EARLY = {
    1: "the chance of the event by any time",
    2: "the expected {lost} any time (order 2)",
    3: "the expected squared {lost} any time (order 3)",
}


def in_words(
    null: str, order: int, subgroups: bool, exposure: bool, upper: bool = False, timed: bool = False
) -> str:
    """The null as a clause; `subgroups` says whether it is about subgroups or about everyone.

    With `upper`, dominance compares excesses over a level, which rise as shortfalls fall.
    """
    gap = "excess over" if upper else "shortfall below"
    lost = "event-free time after" if upper else "time lost to the event by"
    words = (_TIMED if timed else _WORDS)[null].format(
        every=" in every subgroup" if subgroups else " overall",
        any=", in any subgroup" if subgroups else "",
        low=(_EARLY if timed else _LOW)[order].format(gap=gap, lost=lost),
        raises="lowers" if upper else "raises",
        lowers="raises" if upper else "lowers",
    )
    if exposure and null in ("constant", "proportional"):
        return "at each exposure, " + words
    return words + (
        ", covariates held fixed" if null in ("exposure", "spillover") and subgroups else ""
    )


def response_order(null: str, order: int) -> int:
    """0 for a null about means, else the order of the distribution functions compared."""
    return 0 if null not in DISTRIBUTIONAL else 1 if null == "equal" else order
