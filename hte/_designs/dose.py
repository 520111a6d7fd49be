"""A treatment that is a quantity, written Dose(educ). Effects are slopes, per unit of it.

The model is y = m(x) + dose · effect(x) + bends(dose) + e. The bends are one curve that everyone
shares. Without them, a subgroup that takes high doses would seem to respond differently just
because it sits on another part of that curve. docs/doses.md gives the method.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, cycle
from typing import Any, NamedTuple

import numpy as np

from hte._designs.arms import Call
from hte._designs.design import Case, Cases, Design, attempt, check, dropped_facts
from hte._engine.blocks import Block, concatenate
from hte._engine.grouped import sum_by
from hte._engine.parallel import Parts
from hte._engine.passes import Steps
from hte._errors import DataError, Dropped, HTEError, Note, TooThin, Unsupported, listed
from hte._estimates.subgroups import Indicators
from hte._inference.features import CellCounts, Cells
from hte._inference.intervals import Estimates, Joint
from hte._inference.study import Study
from hte._inference.totals import Coefficients, Totals
from hte._inference.variance import Variance
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.ranks import families_of
from hte._input.sample import (
    Controls,
    Metadata,
    PartCounts,
    Sample,
    build_sample,
    count_rows,
    pilot_positions,
    stratum_of,
)
from hte._numerics import tuning
from hte._numerics.regression import standardiser
from hte._options import DISTRIBUTIONAL
from hte._report import methods, words
from hte._report.methods import Citations
from hte._report.plots import style
from hte._report.plots.curves import chosen_variable
from hte._report.record import Context, Fact, Record, Test

FEWEST_KNOTS, MOST_KNOTS = 5, 14  # 600 rows get 8, which follow a logarithm to 3% of its spread
POINTS = 21  # quantiles, at which the response is drawn and tested for bends
GROUPS = 3  # of a number, for its curves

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
            sample = dataset.sample(outcome, None, None, build=_dose_sample)
            facts = {"doses": list(_ends(sample.rows.parts))}
            return Case(self, sample, call.options, facts, review=_review)

        return {"": attempt(case)}

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {
            "bends": bends,
            "subgroup ratios": _NO_ARMS.format("are no ratios", "an outcome written log(y)"),
            "response curves": response_curves,
            "means": _NO_ARMS.format("are no means to compare", 'ate, or plot("dose")'),
            "targeting": _NO_ARMS.format("is no rule of whom to treat", "predict() for slopes"),
            "distribution": _NO_ARMS.format("are no distributions to compare", 'plot("dose")'),
            "overlap": _NO_ARMS.format("is no overlap to draw", 'plot("dose", x)'),
        }

    def worded(self, context: Context) -> Context:
        dose, outcome = context.treatment, context.outcome
        instrumented = "instrument" in context.names
        whom = f"those whose {dose} the instrument moves" * instrumented
        what = "the probability (0.01 is one percentage point)" if context.binary else outcome
        shared = "" if instrumented else ", net of any bend in the response that everyone shares"
        shape = "straight line" if instrumented else "curve"
        wording = replace(
            super().worded(context).wording,
            cause=f"one more unit of {dose}",
            whom=whom,
            effect_name=f"effect of one unit of {dose} on {outcome}",
            differences=f"Effects are slopes: the change in {what} for a unit of {dose}{shared}.",
            ratio_of=f"mean {outcome}, for one unit of {dose}",
            no_ratio="a dose has no two means to divide. For effects in percent, write the "
            "outcome as log(y).",
            has_arms=False,
            means="",
            effect_label="Average slope",
            claims={
                "constant": {"hypothesis": f"every subgroup responds along the same {shape}"},
                "zero": {
                    "question": "Is there a slope{in_any}?",
                    "hypothesis": "the average slope is zero{every}",
                    "absent": "there is a slope{in_any}",
                },
                "nonnegative": {"question": "Is the slope negative{in_any}?"},
                "nonpositive": {"question": "Is the slope positive{in_any}?"},
            },
            if_varies=f"Groups that differ in {dose} could also be on different parts of one "
            "curve, which an instrument cannot rule out." * instrumented,
        )
        return replace(context, wording=wording, never_negative=False)

    def findings(self, record: Record) -> Iterator[str]:
        found, alpha = record.followups.available(["bends"]).get("bends"), record.context.alpha
        if found and found["pvalue"] <= alpha:
            slope = "higher" if found["steepening"] > 0 else "lower"
            how = f": it is {slope} at high values of {record.context.treatment} than at low"
            how *= found["steepening_pvalue"] <= alpha
            yield f"The response bends, so that slope is only an average{how}."
        if unseen := record.context.design_facts.get("unseen"):
            names = record.context.listed(unseen)
            yield f"With two rows a stratum, these tests cannot see a difference by {names}."

    def checks(self, record: Record) -> Iterator[tuple[str, Test]]:
        if found := record.followups.available(["bends"]).get("bends"):
            null, alpha = "the response is a straight line", record.context.alpha
            test = check("largest bend", found["statistic"], found["pvalue"], alpha, null)
            yield "Does the response bend?", test

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        low, high = map(words.level, record.context.design_facts["doses"])
        rows = f"{record.nobs:,} rows, with {record.context.treatment} from {low} to {high}"
        yield Fact("Sample", rows + "; none dropped" * (not record.n_dropped), only_in="summary")
        yield from dropped_facts(record)

    def effect_facts(self, record: Record) -> Iterator[Fact]:
        if (plain := record.context.design_facts["plain"]) is not None:
            kind = "Two-stage fit" if "instrument" in record.context.names else "Plain regression"
            size = words.like(plain, record.ate.std_error, 3)
            without = "without the added powers and products of covariates"
            yield Fact(kind, f"{size}, {without}", only_in="summary")

    def plots(self) -> Mapping[str, Callable[..., Any]]:
        return {"dose": plot_dose}

    def method(self, record: Record, cite: Citations) -> Iterator[str]:
        context = record.context
        dose, instrument = context.treatment, context.names.get("instrument")
        adjusted = context.covariates and f", adjusted for {context.listed(context.covariates)}"
        fit = "a linear regression"
        if instrument:
            fit = f"two-stage least squares, with {context.label(instrument)} as the instrument"
        elif adjusted:
            fit = f"a partially linear regression {cite(methods.PARTIALLY_LINEAR)}"
        yield (
            f"The average effect is the slope of {context.outcome} in {dose}, from {fit}"
            f"{adjusted or ''}{methods.with_strata(context)}."
        )
        if adjusted:
            yield methods.flexible(cite)
        if instrument:
            yield methods.instrument_assumption(methods.as_good_as_random(context))
            return
        yield (
            "If the response bends, that slope is a weighted average of the slopes along it. "
            f"Subgroups are compared net of one curve in {dose} that they all share, so that those "
            "at different values do not seem to respond differently."
        )
        yield f"The estimate is causal if {dose} was {methods.as_good_as_random(context)}."

    def figures(self, record: Record) -> Iterator[tuple[str, str, str]]:
        yield "The response", "dose", ""


# The sample


class SharedCurve:
    """A natural cubic spline in the dose, and a step at its lowest value if many have that.

    Its knots are quantiles, closer together towards the ends. More rows could see a finer error in
    the curve, so they get more knots. With few doses, each is a knot, and any curve can be fitted.
    """

    def __init__(self, doses: np.ndarray, rows: int, lowest: float, highest: float) -> None:
        from scipy.interpolate import CubicSpline  # here, since it is slow to import

        many = np.count_nonzero(doses == lowest) >= max(5, 0.01 * len(doses))
        self._step, doses = ([lowest], doses[doses > lowest]) if many else ([], doses)
        count = int(np.clip(round(2 * rows**0.22), FEWEST_KNOTS, MOST_KNOTS))
        knots = np.unique(doses)
        if len(knots) > count:
            shares = (1 - np.cos(np.linspace(0, np.pi, count)[1:-1])) / 2
            knots = np.append(np.quantile(doses, shares, method="nearest"), knots[0])
        self._knots = np.union1d(knots, highest)
        # Each column is 1 at its own knot. The two at the ends would only add a straight line.
        own = np.eye(len(self._knots))[:, 1:-1]
        self._spline = CubicSpline(self._knots, own, bc_type="natural") if own.size else None

    def __call__(self, block: Block) -> np.ndarray:
        steps = 1.0 * (block.w == np.array(self._step)[:, None])
        if self._spline is None:
            return steps
        return np.vstack([steps, self._spline(np.maximum(block.w, self._knots[0])).T])


def _dose_sample(
    parts: Parts[Block], about: Metadata, counts: Sequence[PartCounts], pilot: Block | None
) -> Sample:
    """What was assigned is the instrument, or else the dose. `Block.z` holds it at first."""
    sizes, instrumented = [count.rows for count in counts], "instrument" in about.names
    if pilot is None:
        pilot = concatenate(parts.collect(Block.take, pilot_positions(sizes)))
    _check_varies("dose", about.names["treatment"], pilot.w, sum(sizes))
    _check_varies("instrument", about.assignment, pilot.z, sum(sizes))
    if fixed := _fixed_levels(parts, about, counts):
        parts = parts.apply(partial(_outside, fixed))
        counts = parts.collect(count_rows)
        if not (left := sum(count.rows for count in counts)):
            raise _determined(about)
        why, names = f"where {about.assignment} never varies", [each.label for each in fixed]
        lost = Dropped(sum(sizes) - left, why, words.few(names))
        return _dose_sample(parts, replace(about, dropped=[*about.dropped, lost]), counts, None)

    # An instrument moves too few doses to trace a curve, and the doses themselves are confounded.
    curve = None if instrumented else SharedCurve(pilot.w, sum(sizes), *_ends(parts))
    remedy = f"Check the most extreme values of {about.assignment} and of the outcome"
    about = replace(about, controls=Controls(curve=curve, if_few_rows=remedy))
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


def _determined(about: Metadata) -> DataError:
    terms = listed(term.name for term in about.covariates.terms)
    return DataError(
        f"{about.assignment!r} is determined by the covariates ({terms}), so it never varies among "
        "rows that are alike. Remove a covariate that is computed from it, as years of experience "
        "are from schooling, or the unit by which it was assigned."
    )


class _Level(NamedTuple):
    row: int  # of x
    code: int
    label: str


def _fixed_levels(
    parts: Parts[Block], about: Metadata, counts: Sequence[PartCounts]
) -> list[_Level]:
    """The covariates' levels in which all rows were assigned the same. They have no slope."""
    binary = np.all([count.x_binary for count in counts], axis=0)
    levels = {v: v.levels or ("0", "1") for v in about.covariates.variables}
    levels = {v: each for v, each in levels.items() if v.levels or binary[v.row]}
    every = [
        _Level(v.row, code, f"{v.name} = {level}")
        for v, each in levels.items()
        for code, level in enumerate(each)
    ]

    def ends(part: Block) -> list[tuple[float, float]]:
        inside = (part.z[part.x[level.row] == level.code] for level in every)
        return [(each.min(initial=np.inf), each.max(initial=-np.inf)) for each in inside]

    if not every:
        return []
    low, high = np.transpose(parts.collect(ends))
    return list(compress(every, low.min(axis=1) == high.max(axis=1)))


def _outside(levels: list[_Level], part: Block) -> Block:
    kept = np.all([part.x[level.row] != level.code for level in levels], axis=0)
    return part.numbered().take(np.flatnonzero(kept))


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
        raise _determined(about)
    slopes = slopes * scale[:, 0]
    return lambda part: slopes @ part.x[rows] - slopes @ centre[:, 0]


def _stratum_means(parts: Parts[Block], about: Metadata) -> Callable[[Block], np.ndarray]:
    """Each row's stratum's mean amount. A stratum in which it never varies is then dropped."""

    def sums(part: Block) -> np.ndarray:
        return np.array([np.bincount(stratum_of(part), each) for each in (None, part.amount)])

    found = parts.collect(sums)
    count = max(each.shape[1] for each in found)
    padded = [np.pad(each, [(0, 0), (0, count - each.shape[1])]) for each in found]
    rows, total = np.sum(padded, axis=0)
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


def _ends(parts: Parts[Block]) -> tuple[float, float]:
    """The lowest dose and the highest, which the pilot may miss."""
    ends = parts.collect(lambda part: [part.w.min(initial=np.inf), part.w.max(initial=-np.inf)])
    return float(min(low for low, _ in ends)), float(max(high for _, high in ends))


def _review(study: Study) -> tuple[dict[str, Any], list[Note]]:
    facts: dict[str, Any] = {"plain": _plain_regression(study)}
    if not (unseen := _unseen_in_pairs(study)):
        return facts, []
    text = (
        f"The strata have two rows each, and all have the same mean of {words.joined(unseen)}. The "
        "tests and drivers() then only compare strata, and their p-values say nothing of a slope "
        "that differs within them. Use slopes()."
    )
    return facts | {"unseen": unseen}, [Note("unseen in pairs", text)]


def _unseen_in_pairs(study: Study) -> list[str]:
    """In a stratum of two rows, both have the same product of residuals. So a pattern's score reads
    only its mean over the stratum, and is zero if that mean is the same in all."""
    strata, terms = study.sample.strata, study.about.compared.terms
    if not (strata and terms and study.sample.n == 2 * len(strata)):
        return []
    rows, count = [row for term in terms for row in term.rows], len(strata)
    sums = study.rows.total(lambda block: sum_by(stratum_of(block), count, block.x[rows].T))
    alike = np.ptp(sums, axis=0) < 1e-9 * np.ptp(study.sample.pilot.x[rows], axis=1)
    return [term.name for term in terms if alike[np.isin(rows, term.rows)].all()]


def _plain_regression(study: Study) -> float | None:
    """The slope that a textbook would get from the formula's columns, if ours uses more."""
    basis = study.basis.straight()
    columns = basis.shared[basis.terms.orders[basis.shared] <= 1]
    y, w = basis.regression(basis.both[:1], columns).solve(basis.within_strata(basis.moments))[-1]
    more = len(columns) < len(basis.shared)
    return float(study.outcome.scale * y / w) if more and w else None


# The response curve


def _bends_at_points(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Some doses, and for each the combination of the model's coefficients that gives its bend."""
    pilot, basis = study.sample.pilot, study.basis
    ranks = np.rint(np.linspace(0.025, 0.975, POINTS) * (len(pilot) - 1)).astype(int)
    rows = np.argsort(pilot.w)[ranks]
    doses, first = np.unique(pilot.w[rows], return_index=True)
    at_points = basis(pilot.take(rows[first]))[basis.shared].T * np.isin(basis.shared, basis.curve)
    return doses, np.pad(at_points, [(0, 0), (0, len(basis.both))])


def _middle(study: Study, doses: np.ndarray) -> int:
    return int(np.argmin(np.abs(doses - np.median(study.sample.pilot.w))))


def bends(study: Study) -> Steps[dict[str, Any]]:
    """The largest t ratio of the curve's departures from its own best line, at some doses.

    The slopes are free to vary with the covariates, so that variation does not pass for a bend.
    One more contrast is the `steepening`: the slope over the upper half less that over the lower.
    """
    doses, at_points = _bends_at_points(study)
    if len(doses) < 3 or not at_points.any():
        raise Unsupported("a curve needs three doses or more, and no instrument")
    line = np.linalg.qr(np.column_stack([np.ones(len(doses)), doses - doses.mean()]))[0]
    ends = [0, int(np.clip(_middle(study, doses), 1, len(doses) - 2)), -1]
    steepening = np.diff(np.diff(at_points[ends], axis=0) / np.diff(doses[ends])[:, None], axis=0)
    departures = at_points - line @ (line.T @ at_points)
    contrasts = np.vstack([np.ptp(doses) * steepening, departures])
    y, _ = yield Coefficients(study.effect_score, contrasts)
    found = yield Variance(y, study.groups())
    pvalues = Joint.of(found, study.joint_draws).pvalues()
    return {
        "statistic": float(np.max(np.abs(found.estimate) / (found.std_error + 1e-12))),
        "pvalue": float(pvalues.min()),
        "steepening": float(found.estimate[0]),
        "steepening_pvalue": float(pvalues[0]),
    }


def response_curves(study: Study) -> Steps[dict[str, Any]]:
    """Everyone's response, and each group's, as a change from the median dose d₀:

        slope(group) · (d - d₀) + bends(d) - bends(d₀).

    A group's curve covers only the doses that it takes. The intervals are ordinary ones.
    """
    score, basis, (doses, at_points) = study.effect_score, study.basis, _bends_at_points(study)
    cells = Cells(families_of(study.sample.compared_ranks, [GROUPS], []))

    def sums(block: Block) -> list[np.ndarray]:
        terms, taken = (
            basis(block)[basis.both],
            (block.w <= doses[:, None], block.w >= doses[:, None]),
        )
        reached = cells.total(block, 1.0 * np.vstack(taken))
        return [cells.total(block, terms, score.factors(block).target), reached]

    counts, totals = yield CellCounts(cells, basis, study.groups()), sums
    kept = counts.usable
    if study.instrumented:
        strong = yield from study.strong_first_stage(Indicators([cells.cells[k] for k in kept]))
        kept = kept[strong | (kept == 0)]
    terms, reached = (cells.finish(each)[kept] for each in totals)
    reached = np.minimum(*np.hsplit(reached, 2)) >= 0.02 * counts.rows[kept].sum(axis=1)[:, None]

    middle, groups = _middle(study, doses), len(kept)
    slopes = np.pad(terms / terms[:, :1], [(0, 0), (len(basis.shared), 0)])
    y, w = yield Coefficients(score, np.vstack([slopes, at_points - at_points[middle]]))
    both = Totals.stack([y[:groups] / w[:groups], y[groups:]])
    found = yield Variance(both, paired=len(both))
    own = np.sqrt(np.diag(found.covariance.matrix))
    raised = found.std_error / np.where(own > 0, own, 1)  # by any floor on a variance
    covariance = found.covariance.matrix * np.outer(raised, raised)

    curves, scale = [], study.outcome.scale
    for group, (family, cell) in enumerate(cells.cells[k] for k in kept):
        rows = np.hstack(
            [np.outer(doses - doses[middle], np.eye(groups)[group]), np.eye(len(doses))]
        )
        rows = rows[reached[group]]
        error = np.sqrt(np.maximum(np.sum(rows @ covariance * rows, axis=1), 0))
        points = Estimates(rows @ found.estimate, error, np.full(len(rows), found.df[group]))
        curves.append(
            {
                "variable": family.cuts[0].ranks.variable.name if family.cuts else "",
                "conditions": family.region(cell).conditions,
                "dose": doses[reached[group]].tolist(),
                "change": (scale * points.estimate).tolist(),
                "margin": (scale * points.margins(study.options.alpha)).tolist(),
            }
        )
    lost = (cells.cells[k] for k in np.setdiff1d(np.flatnonzero(counts.rows.any(axis=1)), kept))
    return {
        "from": float(doses[middle]),
        "curves": curves,
        "left_out": [(f.cuts[0].ranks.variable.name, f.region(c).conditions) for f, c in lost],
    }


def plot_dose(record: Record, x: str | None, axes: style.NewAxes) -> Any:
    """The response curve, or one for each group of `x`."""
    context, variable = record.context, "" if x is None else chosen_variable(record, x)
    found, instrumented = record.followups.get("response curves"), "instrument" in context.names
    curves = [curve for curve in found["curves"] if curve["variable"] == variable]
    why = f"under {tuning.CELL_ROWS} rows with a high or a low dose" + (
        ", or a weak instrument" * instrumented
    )
    if not curves:
        raise DataError(f'Every group of {x!r} has {why}. Use plot("dose") for everyone.')
    ax, start = axes(style.HEIGHT), words.level(found["from"])
    for curve, (colour, line, marker) in zip(curves, cycle(style.styles())):
        doses, change, margin = (np.array(curve[key]) for key in ("dose", "change", "margin"))
        label = style.text(context.group(curve["conditions"])) if variable else None
        ax.fill_between(doses, change - margin, change + margin, color=colour, alpha=0.15, lw=0)
        marker = marker if len(doses) < POINTS / 2 and not instrumented else ""
        ax.plot(doses, change, color=colour, ls=line, marker=marker, linewidth=2, label=label)
    ax.axhline(0, color=style.ink(ax), linewidth=0.6)
    title = f"The response to {context.treatment}" + (
        variable and f", by {context.label(variable)}"
    )
    ylabel = f"Change in {context.outcome} from {context.treatment} = {start}"
    style.finish(ax, f"{title}, with {context.level} intervals", context.treatment, ylabel)
    key = "The groups share any bends, and each covers its own doses." * bool(variable)
    key = "With an instrument, the response is taken to be straight." if instrumented else key
    lost = [context.group(each) for name, each in found["left_out"] if name == variable]
    if key := f"{key} {words.left_out({why: lost} if lost else {})}".strip():
        style.footnote(ax, key)
    return ax
