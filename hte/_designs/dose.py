"""A treatment that is a quantity, written Dose(educ). Effects are slopes, per unit of it.

The model is y = m(x) + dose · effect(x) + bends(dose) + e. The bends are one curve that everyone
shares. Without them, a subgroup that takes high doses would seem to respond differently just
because it sits on another part of that curve. docs/doses.md gives the method.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hte._designs.arms import Call
from hte._designs.design import Case, Cases, Design, attempt
from hte._engine.blocks import Block, concatenate
from hte._engine.parallel import Parts
from hte._errors import DataError, HTEError, TooThin, counted, listed
from hte._inference.study import Study
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.sample import (
    Controls,
    Metadata,
    PartCounts,
    Sample,
    build_sample,
    pilot_positions,
    stratum_of,
)
from hte._nuisance.sieve import legendre
from hte._numerics.regression import standardiser
from hte._options import DISTRIBUTIONAL

KNOTS = 33  # quantiles, between which a dose's rank is taken to rise in a straight line
POINTS = 25  # at which a curve is drawn, and tested for bends

_TWO_RANGES = "compare two ranges, as in I(dose > 0)"
_REFUSED = {
    "running": "running=. Make the treatment one of two, as in I(dose > 0)",
    "panel": 'panel=. For each unit\'s own level pass strata="unit", and add C(period) to the '
    f"covariates; or {_TWO_RANGES}",
    "cross_sections": "cross_sections=. Add C(group) + C(period) to the covariates, and make the "
    f"group the cluster; or {_TWO_RANGES}",
    "event": f"Surv(), since censoring is modelled within each arm. Instead {_TWO_RANGES}",
    "exposure": f"an exposure. Make it a covariate, or {_TWO_RANGES}",
    "propensity": "propensity=, which is the chance of an arm. Leave it out",
    "trim": "trim=, since no row has an inverse weight. Leave it out",
    "target": 'target="treated", since there is no treated arm. Leave it out',
    "overlap": 'target="overlap", since its slopes already count most those whose dose could have '
    "been different. Leave it out",
    "order": f"order=, which compares two arms' distributions. Leave it out, or {_TWO_RANGES}",
}
_NO_ARMS = "A dose has no treated and control arms, so there {}. Use {}."


class Dose(Design):
    """A quantity, with or without an instrument."""

    name = "dose"
    refused_options = {option: f"Dose() cannot take {why}." for option, why in _REFUSED.items()}
    refused_nulls = {
        null: f'Dose() cannot test null="{null}", which compares two arms\' distributions. Test '
        '"nonnegative", "nonpositive" or "zero"; for one level of the outcome, write I(y > level).'
        for null in DISTRIBUTIONAL
    } | {
        "proportional": 'Dose() cannot test null="proportional", which compares two arms\' means. '
        'For effects in percent, write the outcome as log(y) and test "constant".'
    }

    def applies(self, roles: Roles) -> bool:
        return roles.dose

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        given = {"treated": call.treated, "control": call.control, "contrasts": call.contrasts}
        named = [option for option, value in given.items() if value is not None]
        if named and outcomes[0].dose:
            raise HTEError(
                f"Dose() cannot take {named[0]}=, since a dose has no arms. Leave it out, or write "
                "the treatment without Dose() to compare its values as arms."
            )

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        def case() -> Case:
            frame = dataset.frames[outcome]
            if not frame.total.usable:
                raise TooThin(f"Every row has a missing value ({frame.detail}).")
            sample = dataset.sample(outcome, None, None, _dose_sample)
            return Case(self, sample, call.options, _described(sample))

        return {"": attempt(case)}

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {
            "means": _NO_ARMS.format("are no means to compare", 'ate, or plot("dose")'),
            "distribution": _NO_ARMS.format("are no distributions to compare", 'plot("dose")'),
            "overlap": _NO_ARMS.format("is no overlap to draw", 'plot("dose", x)'),
        }


# The sample


@dataclass(frozen=True, eq=False)
class SharedCurve:
    """The dose's square, powers of its rank, and a step at its lowest value if many have that."""

    centre: float
    scale: float
    knots: np.ndarray
    ranks: np.ndarray  # the knots', from -1 to 1
    degree: int
    step: bool

    @classmethod
    def of(cls, doses: np.ndarray, rows: int) -> "SharedCurve":
        """More rows could see a finer error in the curve, so they get more powers."""
        ordered, (centre, inverse) = np.sort(doses), standardiser(doses[None])
        knots = np.unique(ordered)
        if len(knots) > KNOTS:
            knots = np.unique(np.quantile(ordered, np.linspace(0, 1, KNOTS), method="nearest"))
        below, up_to = (np.searchsorted(ordered, knots, side) for side in ("left", "right"))
        ranks, degree = (below + up_to) / len(ordered) - 1, int(np.clip(rows**0.2, 2, 8))
        step = up_to[0] >= max(5, 0.01 * len(ordered))
        return cls(centre.item(), 1 / inverse.item(), knots, ranks, degree, bool(step))

    def __call__(self, block: Block) -> np.ndarray:
        powers = legendre(np.interp(block.w, self.knots, self.ranks), self.degree)[1:]
        lowest = [block.w <= self.knots[0]] if self.step else []
        return np.vstack([((block.w - self.centre) / self.scale) ** 2, *lowest, powers])


def _dose_sample(
    parts: Parts[Block], about: Metadata, counts: Sequence[PartCounts], pilot: Block | None
) -> Sample:
    """What was assigned is the instrument, or else the dose. `Block.z` holds it at first."""
    sizes, instrumented = [count.rows for count in counts], "instrument" in about.names
    if pilot is None:
        pilot = concatenate(parts.collect(Block.take, pilot_positions(sizes)))
    _check_varies("dose", about.names["treatment"], pilot.w, sum(sizes))
    _check_varies("instrument", about.assignment, pilot.z, sum(sizes))
    # An instrument moves too few doses to trace a curve, and the doses themselves are confounded.
    curve = None if instrumented else SharedCurve.of(pilot.w, sum(sizes))
    about = replace(about, controls=Controls(curve=curve))
    if instrumented and all(parts.collect(lambda part: np.isin(part.z, (0, 1)).all())):
        return build_sample(parts, about)

    centre, inverse = (each.item() for each in standardiser(pilot.z[None]))
    parts = parts.apply(partial(_with_amount, centre, inverse))
    expected = _regression(_with_amount(centre, inverse, pilot), about)
    if "strata" in about.names:
        expected = _stratum_means(parts, about)
    sample = build_sample(parts.apply(partial(_above, expected)), about)
    dropped = [
        each._replace(reason=each.reason.replace("one arm only", f"one {about.assignment} only"))
        for each in sample.about.dropped
    ]
    return replace(sample, about=replace(sample.about, dropped=dropped))


def _check_varies(role: str, name: str, values: np.ndarray, rows: int) -> None:
    usual = np.median(values)
    if (others := np.count_nonzero(values != usual)) >= 2:
        return
    seen = "usable row" if rows == len(values) else f"one of {len(values):,} random rows"
    raise TooThin(
        f"The {role} {name!r} is {usual:g} in every {seen}{' but one' * bool(others)}, so there is "
        f"no slope to estimate. Include rows with other values, or choose another {role}."
    )


def _with_amount(centre: float, inverse_scale: float, part: Block) -> Block:
    return replace(part, amount=(part.z - centre) * inverse_scale)


def _above(expected: Callable[[Block], np.ndarray], part: Block) -> Block:
    """The two signs of the residual stand for the arms, wherever rows are counted."""
    return replace(part, z=part.amount > expected(part) + 1e-9)


def _regression(pilot: Block, about: Metadata) -> Callable[[Block], np.ndarray]:
    """The amount's least-squares prediction from the formula's columns."""
    rows, amount = about.covariates.rows, np.asarray(pilot.amount)
    centre, scale = standardiser(pilot.x[rows])
    x = (pilot.x[rows] - centre) * scale
    slopes = np.linalg.lstsq(x @ x.T, x @ amount, rcond=1e-12)[0]
    if np.std(amount - slopes @ x) < 1e-6:
        terms = [t.name for t in about.covariates.terms]
        raise DataError(
            f"{about.assignment!r} is determined by the covariates ({listed(terms)}), so it never "
            "varies among rows that are alike. Remove a covariate that is computed from it, as "
            f"years of experience are from schooling. ({counted(len(pilot))} were examined.)"
        )
    slopes = slopes * scale[:, 0]
    return lambda part: slopes @ part.x[rows] - slopes @ centre[:, 0]


def _stratum_means(parts: Parts[Block], about: Metadata) -> Callable[[Block], np.ndarray]:
    """Each row's stratum's mean amount. A stratum in which it never varies is then dropped."""

    def sums(part: Block) -> np.ndarray:
        return np.array([np.bincount(stratum_of(part), each) for each in (None, part.amount)])

    found = parts.collect(sums)
    count = max(each.shape[1] for each in found)
    rows, total = sum(np.pad(each, [(0, 0), (0, count - each.shape[1])]) for each in found)
    expected = partial(_of_stratum, total / np.maximum(rows, 1))
    if not any(parts.collect(lambda part: _above(expected, part).z.any())):
        name = about.names["strata"]
        raise TooThin(
            f"{about.assignment!r} never varies within a stratum of {name!r}, so no slope can be "
            f"estimated within one. If it was assigned by {name}, put that after || as the cluster."
        )
    return expected


def _of_stratum(table: np.ndarray, part: Block) -> np.ndarray:
    return np.asarray(table[stratum_of(part)])


def _described(sample: Sample) -> dict[str, Any]:
    doses = sample.pilot.w
    ends = sample.rows.collect(lambda block: [block.w.min(), block.w.max()])
    return {
        "lowest": float(np.min(ends)),
        "median": float(np.quantile(doses, 0.5, method="nearest")),
        "highest": float(np.max(ends)),
        "two_arms": sample.pilot.amount is None,  # of the instrument
    }
