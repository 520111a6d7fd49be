"""A regression discontinuity: the jump in the outcome where a running variable passes a cut-off.

Rows within a bandwidth get triangular weights, and each side gets its own polynomial. The tests,
the intervals and the subgroups use quadratics. The average effect's point estimate uses lines, as
Calonico, Cattaneo and Titiunik (2014) advise. docs/cutoffs.md gives the method.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from hte._designs import arms
from hte._designs.arms import Call
from hte._designs.design import Case, Cases, Design, attempt, check, dropped_facts
from hte._engine.blocks import Block
from hte._engine.parallel import Parts
from hte._engine.passes import Steps
from hte._errors import DataError, Dropped, HTEError, Note, TooThin, counted
from hte._estimates.means import means
from hte._inference.intervals import Average
from hte._inference.study import Study
from hte._input.encode import Dataset
from hte._input.formula.roles import Roles
from hte._input.sample import Controls, Metadata, Sample, build_sample
from hte._input.terms.evaluate import check_finite
from hte._numerics import local_polynomials as local
from hte._numerics.local_polynomials import Fit, Side
from hte._numerics.regression import standardiser
from hte._options import DISTRIBUTIONAL, is_number
from hte._report import methods, words
from hte._report.methods import Citations
from hte._report.plots import style
from hte._report.record import Context, Estimate, Fact, Record, Test

FEWEST_ROWS, FEWEST_VALUES = 5, 3  # on each side, for a quadratic and its error
FEW_VALUES = 10  # on a side, under which a polynomial's fit is taken on trust
BINS = 20  # on each side of the plot
SHOWN_WIDTHS = 3  # bandwidths that the plot reaches on each side

_NO_DISTRIBUTION = (
    "the bandwidth suits the mean, and the share below a level can bend far more sharply"
)
_REFUSED = {
    "dask": "a Dask DataFrame, since the bandwidth is chosen from all the rows at once. Keep those "
    "near the cut-off, and pass data.compute()",
    "panel": "panel=. Make the unit the cluster, after ||, and leave panel= out",
    "cross_sections": "cross_sections=. Keep the periods in which the cut-off applied, and leave "
    "cross_sections= out",
    "instrument": "instrument=, since the side of the cut-off is the instrument. Leave it out, and "
    "put the treatment taken in the formula",
    "event": "Surv(), since censoring may itself jump at the cut-off. Use an outcome that is seen "
    "in every row, such as I(time > t) for a time t to which all were followed",
    "exposure": "an exposure, since it was not assigned by the cut-off. Make it a covariate",
    "propensity": "propensity=, since the cut-off decides who is treated. Leave it out",
    "trim": "trim=, since the bandwidth chooses the rows. Leave it out, or pass bandwidth=",
    "target": 'target="treated", since effects are on those at the cut-off. Leave it out',
    "overlap": 'target="overlap", since effects are on those at the cut-off. Leave it out',
    "order": f"order=, since {_NO_DISTRIBUTION}. Leave it out",
}


def running_column(running: Any) -> dict[str, str]:
    """The column that ``running=`` names, as a role for the formula."""
    if running is not None and not isinstance(running, str):
        raise HTEError(
            'running= takes the name of one column, as in running="margin". Add the values to '
            "the data first, as in data.assign(margin=values)."
        )
    return {} if running is None else {"running": str(running)}


class Cutoff(Design):
    """Sharp if the side of the cut-off fixes the treatment. Otherwise the side is an instrument."""

    name = "cutoff"
    refused_options = {option: f"running= cannot take {why}." for option, why in _REFUSED.items()}
    refused_nulls = {
        null: f'running= cannot test null="{null}": {_NO_DISTRIBUTION}. Test "nonnegative", '
        '"nonpositive" or "zero"; for one level of the outcome, write I(y > level).'
        for null in DISTRIBUTIONAL
    }

    def applies(self, roles: Roles) -> bool:
        return "running" in roles.single

    def check(self, outcomes: Sequence[Roles], call: Call) -> None:
        roles, cutoff, width = outcomes[0], call.cutoff, call.bandwidth
        if not is_number(cutoff):
            raise HTEError(
                f"cutoff= takes one number, in the running variable's units; got {cutoff!r:.60}. "
                "For a date, or a cut-off that differs between rows, subtract it from the running "
                "variable first."
            )
        if width is not None and not (is_number(width) and width > 0):
            raise HTEError(
                "bandwidth= takes one number above zero, in the running variable's units; got "
                f"{width!r:.60}. Leave it out to have it chosen from the data."
            )
        if not self.applies(roles):
            if cutoff != 0 or width is not None:
                raise HTEError(
                    f"{'cutoff' if cutoff != 0 else 'bandwidth'}= is for a regression "
                    'discontinuity. Name its running variable too, as in running="margin".'
                )
        elif roles.single["running"] in roles.names.used(" ".join(roles.factors)):
            raise HTEError(
                f"The running variable {roles.label('running')!r} is among the covariates, but "
                "running= already adjusts for it, and effects are at one value of it. Take it out "
                "of the formula."
            )

    def cases(self, data: Any, dataset: Dataset, outcome: int, call: Call) -> Cases:
        frame = dataset.frames[outcome]
        if arms.kind(dataset.frames, call):
            raise HTEError(
                "running= cannot take several arms or contrasts=, since keeping two of them would "
                "select rows by their choice. Pool every label with lists in treated= and control=."
            )
        if frame.reader.evaluate.readings[frame.roles.single["running"]].alone == "date":
            name = frame.roles.label("running")
            raise DataError(
                f"The running variable {name!r} holds dates. Make a column of the days since the "
                f'cut-off, as in (pd.to_datetime(data[{name!r}]) - pd.Timestamp("2020-01-01"))'
                ".dt.days, and name that."
            )

        def case() -> Case:
            (pair,) = arms.contrasts(dataset.frames, call, None).values()
            window = _Window(call)
            sample = dataset.sample(outcome, *arms.present(frame, pair), build=window.sample)
            review = partial(_review, window.facts)
            return Case(self, sample, call.options, window.facts, window.warnings, None, review)

        return {"": attempt(case)}

    def reported(self, average: Estimate, facts: dict[str, Any]) -> Estimate:
        return replace(average, estimate=facts["estimate"])

    def followups(self) -> Mapping[str, Callable[[Study], Any] | str]:
        return {
            "means": _means,
            "distribution": f'running= has no plot("distribution"): {_NO_DISTRIBUTION}. Use '
            '"cutoff", "effect" or "subgroups".',
            "targeting": "targeting() cannot take running=: the effects are those at the cut-off, "
            "and say nothing of a rule for everyone else. Use subgroups() or predict().",
            "overlap": "A regression discontinuity has no overlap: the two sides meet only at the "
            'cut-off. Use plot("cutoff").',
        }

    def worded(self, context: Context) -> Context:
        facts, usual = context.design_facts, super().worded(context).wording
        whom = "those at the cut-off" if facts["sharp"] else "compliers at the cut-off"
        passes = f"{context.label(context.names['running'])} passes {_shown(facts['cutoff'])}"
        assumed = f"nothing but the treatment changes abruptly where {passes}"
        wording = replace(
            usual,
            scope=" at the cut-off" if facts["sharp"] else f" among {whom}",
            whom=whom,
            effect_name=f"effect of {context.treatment} on {context.outcome} at the cut-off",
            differences=f"{usual.differences} They are at the cut-off, from a quadratic on each "
            "side" + ("; everyone's estimate is from lines." if facts["lines"] else "."),
            means="{treated} with treatment, {control} without, "
            + ("at the cut-off" if facts["sharp"] else "among compliers"),
            balance_key="Rows are weighted by their nearness to the cut-off. A gap between the "
            "sides may be a smooth trend, which does no harm; a jump is among the tests.",
            assumption=f"This assumes that {assumed}.",
            brief_assumption=f"The effects assume that {assumed}.",
            compared_assumption="The effects{whose} are at a cut-off, and assume that nothing but "
            "the treatment changes abruptly there.",
        )
        return replace(context, wording=wording)

    def findings(self, record: Record) -> Iterator[str]:
        if any(test.reject for _, test in self.checks(record)):
            yield "The two sides seem to differ in more than treatment, so that may be biased."

    def checks(self, record: Record) -> Iterator[tuple[str, Test]]:
        facts, alpha = record.context.design_facts, record.context.alpha
        if jump := facts["covariates"]:
            test = check("largest jump", jump["statistic"], jump["pvalue"], alpha, "none jumps")
            yield "Does any covariate jump at the cut-off?", test
        statistic, pvalue = facts["density"]
        test = check("McCrary", statistic, pvalue, alpha, "the rows' density does not jump")
        yield "Do rows pile up on one side of it?" if jump else "Do rows pile up on one side?", test

    def sample_facts(self, record: Record) -> Iterator[Fact]:
        context, facts = record.context, record.context.design_facts
        name, (below, above) = context.label(context.names["running"]), facts["rows"]
        side = "above" if facts["treated_above"] else "below"
        kind = f"sharp: those {side} it are treated" if facts["sharp"] else "fuzzy"
        rows = f"{record.nobs:,} rows: {below:,} below the cut-off, {above:,} above"
        yield Fact("Sample", rows, only_in="summary")
        yield from dropped_facts(record)
        yield Fact("Cut-off", f"{name} = {_shown(facts['cutoff'])}; {kind}")
        how = "chosen for the least mean squared error" if facts["chosen"] else "as given"
        yield Fact("Bandwidth", f"{words.level(facts['bandwidth'])} on each side, {how}")

    def effect_facts(self, record: Record) -> Iterator[Fact]:
        fits = "lines for the estimate; quadratics for all else, so its interval is off-centre"
        if not record.context.design_facts["lines"]:
            fits = "quadratics, since the estimate from lines fell outside their interval"
        yield Fact("Local fits", fits, only_in="summary")

    def plots(self) -> Mapping[str, Callable[..., Any]]:
        return {"cutoff": plot_cutoff}

    def method(self, record: Record, cite: Citations) -> Iterator[str]:
        context, facts = record.context, record.context.design_facts
        name, kind = context.label(context.names["running"]), "sharp" if facts["sharp"] else "fuzzy"
        over = "" if facts["sharp"] else ", over the jump in the share treated"
        yield (
            f"This is a {kind} regression discontinuity design: the effect is the jump in mean "
            f"{context.outcome} where {name} passes {_shown(facts['cutoff'])}{over}."
        )
        chosen = ", a bandwidth chosen for the least mean squared error" * facts["chosen"]
        yield (
            f"Rows within {words.level(facts['bandwidth'])} of the cut-off were used{chosen}, with "
            "triangular weights."
        )
        estimate = "The estimate comes from a local linear regression on each side. Its interval"
        estimate = estimate if facts["lines"] else "The estimate, its interval"
        yield (
            f"{estimate}, the tests and the subgroups come from local quadratic regressions, which "
            f"allow for the bias of a linear fit {cite(methods.DISCONTINUITY)}."
        )
        if context.covariates:
            terms = context.listed(context.covariates)
            yield f"The regressions adjust for {terms}{methods.with_strata(context)}."
            yield methods.flexible(cite)
        opposite = "" if facts["sharp"] else ", and if it moves nobody's treatment the opposite way"
        yield f"The estimate is causal if nothing else changes abruptly at the cut-off{opposite}."
        covariates = ", and each covariate for a jump of its own" * bool(facts["covariates"])
        yield f"The density of {name} was tested for a jump {cite(methods.DENSITY)}{covariates}."

    def figures(self, record: Record) -> Iterator[tuple[str, str, str]]:
        yield "The cut-off", "cutoff", ""


# The sample


def _polynomials(order: int) -> Controls:
    """`Block.carried` holds the distance from the cut-off in bandwidths, and the side."""

    def power(degree: int, block: Block) -> np.ndarray:
        u, above = np.asarray(block.carried)
        return np.array([1 - above, above]) * u**degree

    squares, remedy = partial(power, 2) if order == 2 else None, "Try a wider bandwidth="
    return Controls(squares, crossed=partial(power, 1), if_few_rows=remedy)


class _Window:
    """Makes the sample of the rows near the cut-off, and keeps what it learns on the way."""

    def __init__(self, call: Call) -> None:
        self._call, self.facts, self.warnings = call, dict[str, Any](), list[Note]()

    def sample(self, parts: Parts[Block], about: Metadata, *_: Any) -> Sample:
        return build_sample(*self._near(parts, about))

    def _near(self, parts: Parts[Block], about: Metadata) -> tuple[Parts[Block], Metadata]:
        (rows,), cutoff = parts.items, float(self._call.cutoff)
        name, x = about.names["running"], _distances(rows, about, cutoff)
        above = _above(x, rows.w)
        _check_sides(name, cutoff, x, above)
        places, weights = _outwards(x, above), rows.weights
        sides = [
            Side(x[at], rows.y[at], weights[at], None if rows.cluster is None else rows.cluster[at])
            for at in places
        ]
        width = float(self._call.bandwidth or local.mse_bandwidth(sides))
        _check_width(name, cutoff, sides, width)
        self.facts = {
            "cutoff": cutoff,
            "bandwidth": width,
            "chosen": self._call.bandwidth is None,
            "rows": [len(side.within(width).x) for side in sides],
            "values": [len(side.within(width).distinct) for side in sides],
            "density": list(local.density_jump(sides, width)),
            "plot": [_binned(side, width) for side in sides],
        }
        near = [side.within(width) for side in sides]

        def sides_of(values: np.ndarray) -> list[Side]:
            """The rows within the bandwidth, with some other `values` as their outcome."""
            pairs = zip(near, places, strict=True)
            return [replace(side, y=1.0 * values[at[: len(side.x)]]) for side, at in pairs]

        inside = np.flatnonzero(np.abs(x) < width)
        far = [Dropped(len(x) - len(inside), "outside the bandwidth")] * (len(inside) < len(x))
        # Outcomes that go missing at the cut-off would show as a jump in the density.
        about = replace(about, dropped=about.dropped + far, warnings=[], controls=_polynomials(2))
        sharp = not np.ptp(1 * (rows.w == above)[inside])
        take_up, error = local.jump(sides_of(rows.w), width)
        if not sharp:
            _check_no_other_cutoff(about, cutoff, x, rows.w)
            if abs(take_up) <= 2 * error + 1e-9:
                raise _no_jump(about, cutoff, take_up, error)
            about = _with_instrument(about, cutoff, take_up > 0, ties=bool(np.any(x == 0)))
        self.facts |= {"sharp": sharp, "treated_above": take_up > 0}
        self.facts["covariates"] = _covariate_jump(rows, about, sides_of, width)
        self.warnings = list(_warnings(name, self.facts, self._call.options.alpha))
        return Parts([_weighted(rows, x / width, above, take_up > 0, inside)]), about


def _weighted(
    rows: Block, u: np.ndarray, above: np.ndarray, treated_above: bool, inside: np.ndarray
) -> Block:
    """The rows `inside` the bandwidth, with triangular weights. Their arm is their side."""
    weight, carried = rows.weights * (1 - np.abs(u)), np.array([u, above])
    rows = replace(rows, z=above == treated_above, weight=weight, carried=carried)
    return rows.numbered().take(inside)


def _distances(rows: Block, about: Metadata, cutoff: float) -> np.ndarray:
    """A value stored in single precision is at the cut-off if it is the nearest to it."""
    running = np.asarray(rows.carried)[-1]
    check_finite(about.names["running"], int(np.count_nonzero(~np.isfinite(running))))
    with np.errstate(over="ignore"):
        return np.where(running == float(np.float32(cutoff)), 0, running - cutoff)


def _above(x: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Rows at the cut-off are above it, unless only the other choice makes the design sharp."""
    return x > 0 if not np.ptp(1 * (treated == (x > 0))) else x >= 0


def _outwards(x: np.ndarray, above: np.ndarray) -> list[np.ndarray]:
    """The rows below the cut-off and those above it, each from the nearest to the furthest."""
    return [at[np.argsort(np.abs(x[at]))] for at in map(np.flatnonzero, (~above, above))]


def _with_instrument(about: Metadata, cutoff: float, above: bool, ties: bool) -> Metadata:
    name, at = about.names["running"], _shown(cutoff)
    note = (
        f"Rows with {name} exactly {at} were counted as above the cut-off. If the rule put them "
        "below it, pass a cutoff= just above that value."
    )
    names = about.names | {"instrument": f"{name} {'≥' if above else '<'} {at}"}
    return replace(about, names=names, notes=about.notes + [note] * ties)


def _binned(side: Side, width: float) -> dict[str, list[float]]:
    """For the plot: the mean outcome in equal bins, and the ends of the local line."""
    shown, line = side.within(SHOWN_WIDTHS * width), Fit(side, 1, width)
    bins = np.minimum(BINS * shown.distance / shown.distance[-1], BINS - 1).astype(int)
    weight, x, y = (np.bincount(bins, shown.weight * v) for v in (1, shown.x, shown.y))
    used, end = weight > 0, line.u[-1]
    return {
        "x": (x[used] / weight[used]).tolist(),
        "mean": (y[used] / weight[used]).tolist(),
        "rows": np.bincount(bins)[used].tolist(),
        "line_x": [0.0, float(end * width)],
        "line": (line.coefficients @ [[1, 1], [0, end]]).tolist(),
    }


# The point estimates


def _point_estimate(study: Study) -> Steps[tuple[Study, float]]:
    """The average effect from a line on each side, with the study that has those lines.

    Lines are the more precise, and quadratics less biased. If the lines' estimate is outside the
    quadratics' interval, it is plainly biased, and the quadratics' own is given.
    """
    about = replace(study.about, controls=_polynomials(1))
    lines = Study(replace(study.given, about=about), study.options, study.rows.tick)
    lines.selection = study.selection
    both = yield study.average_effect, lines.average_effect
    robust, linear = (Average.of(each, study.outcome.scale) for each in both)
    low, high = robust.interval(study.options.alpha)
    return (lines, linear.estimate) if low < linear.estimate < high else (study, robust.estimate)


def _review(facts: dict[str, Any], study: Study) -> tuple[dict[str, Any], list[Note]]:
    _check_direction(study, facts)
    fitted, estimate = study.rows.run(_point_estimate(study))
    return {"estimate": estimate, "lines": fitted is not study}, []


def _means(study: Study) -> Steps[dict[str, Any]]:
    """Estimates that differ by the reported effect, with the quadratics' intervals."""
    found, (fitted, effect) = (yield from means(study)), (yield from _point_estimate(study))
    treated = (yield from means(fitted))["treated"][0]
    points = {"treated": treated, "control": treated - effect}
    found["ratio"] = found["ratio"] if min(points.values()) > 0 else None
    points |= {"ratio": treated / points["control"]} if found["ratio"] else {}
    for key, point in points.items():
        _, error, low, high = found[key]
        found[key] = [point, error, min(low, point), max(high, point)]
    return found


# Checks


def _shown(value: float) -> str:
    return f"{value:.10g}"


def _check_sides(name: str, cutoff: float, x: np.ndarray, above: np.ndarray) -> None:
    if above.all() or not above.any():
        low, high = (_shown(cutoff + end) for end in (x.min(), x.max()))
        raise TooThin(
            f"No row lies {'below' if above.all() else 'above'} the cut-off of {_shown(cutoff)}: "
            f"{name!r} runs from {low} to {high} in the usable rows. Pass the value at which "
            "treatment starts as cutoff=, and keep the rows on both sides of it."
        )


def _check_width(name: str, cutoff: float, sides: list[Side], width: float) -> None:
    for word, side in zip(("below", "above"), sides, strict=True):
        near, where = side.within(width), f"{word} the cut-off of {_shown(cutoff)}"
        if len(side.x) < FEWEST_ROWS or len(side.distinct) < FEWEST_VALUES:
            raise TooThin(
                f"{name!r} has {counted(len(side.distinct), 'value')} in {counted(len(side.x))} "
                f"{where}. A trend on each side needs {FEWEST_VALUES} values and {FEWEST_ROWS} "
                "rows. Check cutoff=; or, if the rows nearest to it are as good as randomised, "
                "keep those and leave running= out."
            )
        if len(near.x) < FEWEST_ROWS or len(near.distinct) < FEWEST_VALUES:
            raise TooThin(
                f"bandwidth={width:g} leaves {counted(len(near.x))}, with "
                f"{counted(len(near.distinct), 'value')} of {name!r}, {where}. Each side needs "
                f"{FEWEST_ROWS} rows and {FEWEST_VALUES} values: widen it, or leave it out."
            )


def _check_no_other_cutoff(
    about: Metadata, cutoff: float, x: np.ndarray, treated: np.ndarray
) -> None:
    """A line fits a step badly, so a sharp cut-off nearby would pass for a fuzzy one here."""
    lower, upper = sorted((x[treated], x[~treated]), key=np.min)
    if (last := cutoff + lower.max()) < (first := cutoff + upper.min()):
        rounded = (np.floor(first * 10.0**digits) / 10.0**digits for digits in range(-15, 16))
        roundest = next((value for value in rounded if value >= last), first) + 0.0
        raise TooThin(
            f"{about.names['treatment']!r} does not change where {about.names['running']!r} passes "
            f"{_shown(cutoff)}, but between {_shown(last)} and {_shown(first)}. Pass the value at "
            f"which it starts, as in cutoff={_shown(roundest)}."
        )


def _no_jump(about: Metadata, cutoff: float, jump: float, error: float) -> TooThin:
    running, treatment = about.names["running"], about.names["treatment"]
    return TooThin(
        f"The share with {treatment!r} does not clearly jump where {running!r} passes "
        f"{_shown(cutoff)}: it moves by {round(jump, 3) + 0:.3f}, with a standard error of "
        f"{error:.3f}. Check cutoff= and running=. For the effect of passing the cut-off itself, "
        f"make I({running} >= {_shown(cutoff)}) the treatment."
    )


def _check_direction(study: Study, facts: dict[str, Any]) -> None:
    """The lines chose the encouraged side. `open_study` swaps it if the quadratics disagree."""
    pilot, names = study.sample.pilot, study.about.names
    if np.any(pilot.z != (np.asarray(pilot.carried)[1] == facts["treated_above"])):
        at = _shown(facts["cutoff"])
        raise TooThin(
            f"The share with {names['treatment']!r} does not clearly jump where "
            f"{names['running']!r} passes {at}: within {words.level(facts['bandwidth'])} of it, "
            "lines and quadratics find jumps of opposite signs. Try a wider bandwidth=. For the "
            f"effect of passing the cut-off itself, make I({names['running']} >= {at}) the "
            "treatment."
        )


def _covariate_jump(
    rows: Block, about: Metadata, sides_of: Callable[[np.ndarray], list[Side]], width: float
) -> dict[str, Any] | None:
    """The term whose column jumps most clearly, and a p-value that allows for the search."""
    found = []
    for term in about.covariates.terms:
        for row in term.rows:
            centre, scale = standardiser(rows.x[row][None])
            sides = sides_of((rows.x[row] - centre.item()) * scale.item())
            if np.ptp([end(side.y) for side in sides for end in (np.min, np.max)]):
                found.append((abs(local.jump_ratio(sides, width)), term.name))
    if not found:
        return None
    t, name = max(found)
    sidak = -np.expm1(len(found) * np.log1p(-min(2 * ndtr(-t), 1 - 1e-12)))
    return {"term": name, "statistic": t, "pvalue": float(sidak)}


def _warnings(name: str, facts: dict[str, Any], alpha: float) -> Iterator[Note]:
    excess, pvalue = facts["density"]
    if pvalue <= alpha:
        yield Note(
            "rows pile up",
            f"Rows pile up just {'above' if excess > 0 else 'below'} the cut-off in {name} "
            f"({words.pvalue_clause(pvalue, alpha)}). If people could choose their side, or one "
            "side lost more rows, the two sides differ in more than treatment. Find out how "
            f"{name} was measured and rounded.",
        )
    if (jump := facts["covariates"]) and jump["pvalue"] <= alpha:
        yield Note(
            "covariates jump",
            f"{jump['term']} jumps at the cut-off ({words.pvalue_clause(jump['pvalue'], alpha)}, "
            "allowing for the number of covariates). If treatment can change it, take it out of "
            "the formula. Otherwise the two sides differ in more than treatment.",
        )
    if min(facts["values"]) < FEW_VALUES:
        yield Note(
            "few values",
            "Few values: within the bandwidth, {} takes {} below the cut-off and {} above. The "
            "trends are then extrapolated to the cut-off, and the intervals hold only if they are "
            "close to quadratic. Try other values of bandwidth=.".format(name, *facts["values"]),
        )


def plot_cutoff(record: Record, axes: style.NewAxes) -> Any:
    """The outcome's binned means, and the local line on each side."""
    context, facts = record.context, record.context.design_facts
    ax, cutoff, width = axes(style.HEIGHT), facts["cutoff"], facts["bandwidth"]
    most = max(max(side["rows"]) for side in facts["plot"])
    sides = zip(("below", "above"), facts["plot"], (False, True), strict=True)
    for word, side, above in sides:
        treated = above == facts["treated_above"]
        colour, line, marker = style.styles()[not treated]
        arm = f": {'treated' if treated else 'untreated'}" * facts["sharp"]
        areas = 8 + 32 * np.array(side["rows"]) / most
        dots = {"color": colour, "marker": marker, "alpha": 0.6, "linewidths": 0}
        ax.scatter(np.add(cutoff, side["x"]), side["mean"], areas, **dots)
        look = {"color": colour, "ls": line, "linewidth": 2, "label": f"{word} the cut-off{arm}"}
        ax.plot(np.add(cutoff, side["line_x"]), side["line"], **look)
    ax.axvline(cutoff, color=style.ink(ax), linewidth=0.6)
    ax.locator_params(axis="x", nbins=6)
    running = context.label(context.names["running"])
    title = f"{context.outcome} near the cut-off, with the line on each side"
    ylabel = f"{'Share with' if context.binary else 'Mean'} {context.outcome}"
    style.finish(ax, title, running, ylabel)
    key = "Points are means in bins, sized by their rows. The lines use the rows within "
    key += f"{words.level(width)} of the cut-off"
    key += ", without the covariates." if context.covariates else "."
    if not facts["sharp"]:
        key += f" The effect is their gap over the jump in the share with {context.treatment}."
    style.footnote(ax, key)
    return ax
