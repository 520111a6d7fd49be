"""The event study, the cohorts' effects, and the test of the periods before adoption.

Each estimate is a ratio θ = Σ l u / Σ l z. The sums are over rows: l is a row's loading, u its
outcome net of the fitted trends, and z marks the rows that the estimate is about. A design adds
those up by independent unit, in `Contrasts`. A unit's influence on θ is then

    (its untreated rows' Σ l u  +  its treated rows' Σ l (u - θ) / √(1 - s)) / Σ l z,

where s is its share of Σ l z. The root makes up for θ having been fitted, as CR2 does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._engine.grouped import scramble, sum_by
from hte._errors import DataError, Note
from hte._inference.intervals import Effects, Joint
from hte._inference.study import Study
from hte._inference.variance import satterthwaite
from hte._input.sample import Sample
from hte._methods.base import Finding
from hte._methods.run import analyse
from hte._methods.series import Series
from hte._numerics import tuning
from hte._report import words
from hte._report.plots import style
from hte._report.plots.style import NewAxes
from hte._report.record import Record, not_stored

ESTIMATE = ("estimate", "std_error", "conf_low", "conf_high")
TWO_PERIODS = "there is only one period before adoption"
NO_PRETRENDS = "before adoption, the trends are parallel on average and in every subgroup"


@dataclass(frozen=True)
class Contrasts:
    """Sums for some estimates. A matrix is units by estimates; a pair is (untreated, treated)."""

    totals: np.ndarray  # a pair of Σ l u
    sizes: np.ndarray  # a pair of Σ |l|, which is what a unit's error is multiplied by
    mass: np.ndarray  # Σ l z
    restore: np.ndarray  # by estimate: what fitting the trends took from the untreated's spread
    nobs: np.ndarray

    @classmethod
    def empty(cls, units: int, count: int) -> "Contrasts":
        totals, sizes = np.zeros((2, 2, units, count))
        return cls(totals, sizes, np.zeros((units, count)), np.ones(count), np.zeros(count, int))

    def effects(self) -> Effects:
        """The standard error is NaN for an estimate whose treated rows are all in one unit."""
        whole = self.mass.sum(axis=0)
        whole = np.where(whole != 0, whole, 1)
        estimate = self.totals.sum(axis=(0, 1)) / whole
        left = np.sqrt(np.maximum(1 - self.mass / whole, 1e-12))
        parts = [self.restore * self.totals[0], (self.totals[1] - estimate * self.mass) / left]
        influence = (parts[0] + parts[1]) / whole
        known = np.count_nonzero(self.mass * self.sizes[1], axis=0) > 1  # units that are seen
        error = np.where(known, np.linalg.norm(influence, axis=0), np.nan)

        # The degrees of freedom are the lower of Bell and McCaffrey's, which take the arms' errors
        # to be alike, and Welch's, which read each arm's variance from the data.
        shares = self.sizes**2
        second, fourth = shares.sum(axis=1), np.sum(shares**2, axis=1)
        variances = np.array([np.sum(part**2, axis=0) for part in parts])
        variances /= np.maximum(variances.sum(axis=0), 1e-300)
        welch = np.sum(variances**2 / np.maximum(second**2 / np.maximum(fourth, 1e-300) - 1, 1), 0)
        df = 1 / np.maximum(satterthwaite(second.sum(axis=0), fourth.sum(axis=0)), welch)
        pools = np.arange(len(influence)) % tuning.MOST_GROUPS
        by_group = sum_by(pools, int(pools.max()) + 1, influence * known)
        return Effects(estimate, error, df, by_group, np.nan)


def findings(
    times: np.ndarray,
    by_time: Contrasts,
    labels: Sequence[Any],
    by_cohort: Contrasts,
    trend: Callable[[], Finding],
    study: Study,
    outcome: str,
) -> tuple[dict[str, Any], list[Note]]:
    """What a result stores, and a warning if the trends were not parallel before adoption."""
    facts, alpha = _event_study(times, by_time, study), study.options.alpha
    try:
        drift = trend()
    except DataError:  # as when nothing varies before adoption
        drift = Finding.refused("the earlier periods are too thin")
    facts["by_cohort"] = _cohort_table(labels, by_cohort, study)
    facts["pretrends"] = test = _pretrends(facts.pop("leads"), drift, alpha)
    facts["no_placebo"] = drift.details.get("reason", "the earlier periods are too thin")
    if not (test and test["reject"]):
        return facts, []
    warning = (
        f"The trends were not parallel before adoption: {outcome} already changed differently in "
        "those who were later treated, on average or in a subgroup "
        f"({words.pvalue_clause(test['pvalue'], alpha)}). So the effects, and any difference "
        'between subgroups, may be biased. See plot("events"). Add covariates that explain the '
        "trends, or start the treatment when it was announced."
    )
    return facts, [Note("pretrends", warning)]


def _event_study(times: np.ndarray, sums: Contrasts, study: Study) -> dict[str, Any]:
    """The table of `events`, the `placebo`, and the joint test of the `leads`.

    Time -1 is the reference, whose estimate is zero by construction.
    """
    alpha, found, shown = study.options.alpha, sums.effects(), sums.nobs > 0
    tested = shown & (times != -1) & (found.std_error > 1e-9 * study.outcome.scale)
    margins = np.where(times == -1, 0.0, np.nan)
    if tested.any():
        margins[tested] = _jointly(found.take(tested), study).margins(alpha)
    estimate, error = (np.where(times == -1, 0.0, v) for v in (found.estimate, found.std_error))
    columns = [times, estimate, error, estimate - margins, estimate + margins, sums.nobs]
    names = ("time", *ESTIMATE, "nobs")
    stored: dict[str, Any] = {"placebo": None, "leads": None}
    stored["events"] = {name: v[shown].tolist() for name, v in zip(names, columns, strict=True)}

    if (before := tested & (times == -2)).any():
        row = found.take(before).columns(alpha, -1.0)  # from time -2 to -1, so the sign turns
        value, _, high, low, pvalue = (float(each[0]) for each in row.values())
        stored["placebo"] = {
            "estimate": [value, float(found.std_error[before][0]), low, high],
            "pvalue": pvalue,
            "treated": int(sums.nobs[before][0]),
        }
    if (before := tested & (times < -1)).any():
        leads = found.take(before)
        pvalues, at = _jointly(leads, study).pvalues(), int(np.argmin(leads.pvalues()))
        stored["leads"] = {
            "time": int(times[before][at]),
            "statistic": float(leads.estimate[at] / leads.std_error[at]) ** 2,
            "pvalue": float(pvalues[at]),
        }
    return stored


def _jointly(found: Effects, study: Study) -> Effects | Joint:
    """One estimate needs no draws."""
    return found if len(found.estimate) == 1 else Joint.of(found, study.joint_draws)


def _cohort_table(labels: Sequence[Any], sums: Contrasts, study: Study) -> dict[str, list[Any]]:
    """With ordinary intervals. A lone cohort's effect is the average effect itself."""
    found, alpha = sums.effects(), study.options.alpha
    numbers = found.columns(alpha)
    if len(labels) == 1:
        numbers = study.rows.run(study.average_effect).columns(alpha, study.outcome.scale)
    shown = np.flatnonzero(sums.nobs).tolist()
    return {
        "cohort": [labels[k] for k in shown],
        **{name: numbers[name][shown].tolist() for name in ESTIMATE},
        "nobs": sums.nobs[shown].tolist(),
    }


# The test of the periods before adoption


def thinned(units: np.ndarray) -> np.ndarray:
    """The places of the rows that `trend_test` is given: all, or those of some random `units`."""
    share = tuning.TREND_ROWS / max(len(units), 1)
    return np.flatnonzero(scramble(units) / 2.0**64 <= share)


def trend_test(sample: Sample, study: Study) -> Finding:
    """The default test of `zero`, on a sample of the periods before adoption."""
    earlier = Study(sample, study.options, study.rows.tick)
    return analyse({"zero": Series()}, earlier, ()).findings["zero"]


def _pretrends(leads: dict[str, Any] | None, trend: Finding, alpha: float) -> dict[str, Any] | None:
    """The members of a `Test`, by Simes's rule from two tests; None if neither could be had.

    The `trend` test finds a steady drift, on average or in a subgroup. The `leads` find any one
    period that stands out on average.
    """
    pvalues = {"pvalue_trend": float(trend.pvalue), "pvalue_periods": np.nan}
    statistic, pattern = trend.statistic, trend.details.get("pattern")
    if leads:
        pvalues["pvalue_periods"] = leads["pvalue"]
        if not trend.pvalue <= leads["pvalue"]:
            statistic, pattern = leads["statistic"], f"the average effect at time {leads['time']}"
    known = sorted(value for value in pvalues.values() if value >= 0)
    if not known:
        return None
    pvalue = min(len(known) * known[0], known[-1])
    return {
        "null": "pretrends",
        "method": "series",
        "statistic": float(statistic),
        "df": None,
        "pvalue": pvalue,
        "reject": pvalue <= alpha,
        "hypothesis": NO_PRETRENDS,
        "details": pvalues | {"pattern": pattern},
    }


# The plot


def plot_events(record: Record, axes: NewAxes) -> Any:
    """The estimates before adoption and from it on, with their joint intervals."""
    from matplotlib.ticker import MaxNLocator

    context = record.context
    if "events" not in context.design_facts:
        raise not_stored("the event study")
    table, ax = pd.DataFrame(context.design_facts["events"]), axes(style.HEIGHT)
    ink = style.ink(ax)
    parts = {"before adoption": table["time"] < -1, "from adoption on": table["time"] >= 0}
    for (label, rows), (colour, _, marker) in zip(
        parts.items(), style.styles()[1::-1], strict=True
    ):
        if rows.any():
            time, estimate, low, high = table.loc[
                rows, ["time", "estimate", *ESTIMATE[2:]]
            ].T.values
            look = {"fmt": marker, "color": colour, "capsize": 3 * (len(table) < 40), "ms": 5}
            ax.errorbar(time, estimate, [estimate - low, high - estimate], label=label, **look)
    ax.plot([-1], [0], "o", color=ink, markerfacecolor="none", label="reference period")
    ax.axhline(0, color=ink, linewidth=0.6)
    ax.axvline(-0.5, color=style.GREY, linestyle=style.DOTTED, linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"Event study, with {context.level} intervals that hold jointly"
    xlabel = f"Periods since adoption ({context.label(context.design_facts['period'])})"
    style.finish(ax, title + style.gaps(table["conf_low"]), xlabel, style.effect_label(context))
    key = ["Times differ in their cohorts."] * (len(context.design_facts["cohorts"]) > 1)
    if test := context.design_facts["pretrends"]:
        clause = words.pvalue_clause(test["pvalue"], context.alpha)
        key.insert(0, f"Test of parallel trends before adoption: {clause}.")
    if key:
        style.footnote(ax, " ".join(key))
    return ax
