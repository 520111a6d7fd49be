"""What ``panel=`` takes, and what it cannot be combined with."""

from collections.abc import Collection, Mapping
from typing import Any

from hte._designs.call import Call
from hte._errors import HTEError
from hte._hypotheses import DISTRIBUTIONAL
from hte._input.formula.roles import Roles
from hte._methods.base import Method

NO_DISTRIBUTION = (
    "parallel trends tells the mean that the treated would have had without treatment, but not "
    "their distribution"
)
_REFUSED = {
    "dask": "a Dask DataFrame, since it follows each unit across the rows. Pass data.compute()",
    "instrument": "instrument=. For the effect of the offer, make the instrument the treatment",
    "propensity": "propensity=, since each cohort has its own. Leave it out",
    "exposure": "an exposure, since its comparison must be untouched by treatment. Leave it out",
    "event": "Surv(), since a censored time has no change over periods. Keep one row a unit, "
    "and leave panel= out",
    "order": f"order=, since {NO_DISTRIBUTION}. Leave it out",
}


def columns(panel: Any) -> dict[str, tuple[str, ...]]:
    if panel is None:
        return {}
    named = isinstance(panel, list | tuple) and all(isinstance(name, str) for name in panel)
    if not (named and len(panel) == len(set(panel)) == 2):
        raise HTEError(
            "panel= takes the names of two columns, the unit and then the period, as in "
            'panel=("county", "year"). If a unit takes two columns to name, join them into one.'
        )
    return {"panel": tuple(map(str, panel))}


def check(roles: Roles, call: Call, dask: bool) -> None:
    options, restore = call.options, roles.names.restore
    flags = {"dask": dask, "propensity": options.propensity, "order": options.order != 1}
    for option, reason in _REFUSED.items():
        if option in roles.single or flags.get(option):
            raise HTEError(f"panel= cannot take {reason}.")
    for key in roles.panel:
        if key in roles.strata:
            raise HTEError(
                f"strata= names {restore(key)!r}, but panel= already allows for the level of each "
                "unit and each period. Leave it out; strata= is for groups of units with trends "
                "of their own."
            )
    if roles.panel[0] in roles.names.used(" ".join(roles.factors)):
        raise HTEError(
            f"The unit {restore(roles.panel[0])!r} is among the covariates, but panel= already "
            "allows for each unit's level. Take it out of the formula."
        )


def tested(methods: Mapping[str, Method], named: Collection[str]) -> dict[str, Method]:
    """The tests of nulls about differences in means. The others are refused if `named`."""
    for null in named:
        if null in DISTRIBUTIONAL:
            raise HTEError(
                f'panel= cannot test null="{null}": {NO_DISTRIBUTION}. Test "nonnegative", '
                '"nonpositive" or "zero"; for one level of the outcome, write I(y > level).'
            )
        if null == "proportional":
            raise HTEError(
                'panel= cannot test null="proportional", since it compares changes and not '
                'levels. For effects in percent, write the outcome as log(y) and test "constant".'
            )
    return {null: method for null, method in methods.items() if null not in DISTRIBUTIONAL}
