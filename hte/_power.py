"""The power of the tests in a planned experiment, by simulating it from pilot data.

Each simulated study draws the pilot's untreated rows with replacement, or its whole clusters. It
assigns the treatment at random, adds the effect to the treated rows, and calls `hte_test`.

A drawn row keeps its covariates but not its own noise. The tests' adjustment would learn that noise
from the row's copies: with 260 rows copied to 1,000, standard errors came out 27% too small. So

    outcome = the row's fitted mean + a random cluster's level + a random row's residual + effect,

and a 0/1 outcome is drawn with the risk that the first two and the effect give.
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from hte._api import hte_test
from hte._errors import (
    DataError,
    HTEError,
    HTEWarning,
    check_choice,
    check_count,
    counted,
    nearest,
    warn,
)
from hte._input.encode import Dataset
from hte._input.formula.names import visible_from
from hte._input.formula.roles import Roles, read_formula
from hte._input.formula.syntax import FormulaParts, one_per_outcome, split
from hte._input.frames import tables
from hte._input.rows import inspect
from hte._numerics.regression import standardiser
from hte._options import by_terms, check_between, column_options, is_number, root_seed
from hte._progress import Progress

# The options that a randomised experiment with two arms can have. Those that are `KEPT` describe
# the pilot or the simulation, and are not passed on to the tests.
PASSED_ON = (
    *("method", "by", "order", "strata", "weights", "propensity", "target", "trim", "missing"),
    *("better", "alpha", "n_boot", "engine", "labels"),
)
KEPT = ("treated", "control", "seed", "progress")
# The columns that a simulated study gains.
OUTCOME, TREATMENT, CLUSTER = "simulated_outcome", "simulated_treatment", "simulated_cluster"

MOST_ROWS, MOST_REPS = 10_000_000, 100_000
FEWEST_UNITS = 10  # rows or clusters of the pilot
STRATUM_UNITS = 5  # on average, for the pilot to show how far strata differ
MOST_MOVED = 0.1  # of the rarer outcome's risk: how far the controls' may move to fit an effect in


def power(
    formula: str,
    data: Any,
    effect: float | str,
    n: int | Sequence[int],
    null: str | Sequence[str] = "constant",
    reps: int = 200,
    **options: Any,
) -> pd.DataFrame:
    """The chance that a planned experiment rejects a null, by simulation from pilot data.

    Parameters
    ----------
    formula : str
        As in `hte_test`, with one outcome that is not censored, and two arms.
    data : DataFrame
        The pilot. If it has the treatment's column, only its controls are used. A drawn row keeps
        its covariates and its linear fit on them, and takes a random row's residual.
    effect : float or str
        A number, or an expression in the columns such as ``"500 + 80 * (age - 25)"``. It is added
        to the outcome as the formula writes it, and for a 0/1 outcome to the risk.
    n : int or list of int
        The rows in the study, in both arms together. With a cluster in the formula, whole clusters
        are drawn, as many as hold `n` rows on average. They are assigned whole too, unless the
        pilot has clusters with both arms.
    null : str or list of str
        As in `hte_test`.
    reps : int
        The number of simulated studies of each size.
    **options
        Those of `hte_test`. Half are treated, or the share ``propensity=``, within any ``strata=``.
        ``treated=`` and ``control=`` name the pilot's arms, and ``seed=`` fixes the simulation.

    Returns
    -------
    DataFrame
        ``n, null, power, conf_low, conf_high``. The interval is Clopper and Pearson's at 95%, and
        covers only the simulation's own noise. A study that cannot be tested does not reject.

    Examples
    --------
    >>> import hte
    >>> nsw = hte.datasets.load("nsw")
    >>> plan = hte.power("earnings ~ treat", nsw, 3000, [20, 600], "average", reps=20)
    >>> (plan["power"] > 0.8).tolist()
    [False, True]
    """
    sizes = _sizes(n)
    check_count("reps", reps, 1, MOST_REPS)
    _check_options(options)
    seed, scope = root_seed(options.get("seed", 0)), visible_from(sys._getframe(1))
    passed = {name: value for name, value in options.items() if name in PASSED_ON}
    rows = []
    with Progress(options.get("progress", "auto"), len(sizes) * reps) as bar:
        pilot = read_pilot(formula, data, effect, scope, options)
        for size in sizes:
            rejections = _rejections(pilot, size, null, reps, seed, passed, bar)
            rows += [(size, name, *_share(count, reps)) for name, count in rejections.items()]
    return pd.DataFrame(rows, columns=["n", "null", "power", "conf_low", "conf_high"])


def _sizes(n: Any) -> list[int]:
    sizes = list(n) if pd.api.types.is_list_like(n) else [n]
    for size in sizes or [n]:
        check_count("n", size, 4, MOST_ROWS)
    return list(dict.fromkeys(map(int, sizes)))


def _check_options(options: Mapping[str, Any]) -> None:
    known = signature(hte_test).parameters
    for name, value in options.items():
        if name == "power":
            raise HTEError("power() does not solve for n. Give a list of sizes, as n=[200, 400].")
        if name not in known:
            raise HTEError(f"power() has no option {name}=.{nearest(name, PASSED_ON + KEPT)}")
        if name not in PASSED_ON + KEPT and value is not known[name].default:
            raise HTEError(_only_experiments(f"{name}=", "Leave it out."))
    check_choice("missing", options.get("missing", "drop"), ("drop", "keep", "raise"))
    check_choice("engine", options.get("engine", "formulaic"), ("formulaic", "patsy"))
    if options.get("propensity") is not None:
        check_between("propensity", options["propensity"], 1, "0.5, the share to treat")


def _only_experiments(what: str, remedy: str) -> str:
    return f"power() simulates a randomised experiment with two arms, and not {what}. {remedy}"


def _share(count: int, reps: int) -> tuple[float, float, float]:
    low = betaincinv(count, reps - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, reps - count, 0.975) if count < reps else 1.0
    return count / reps, float(low), float(high)


@dataclass(frozen=True)
class OutcomeModel:
    """The untreated outcome's three parts, whose variances add up to the pilot's."""

    mean: np.ndarray  # each row's, given its covariates and its stratum
    levels: np.ndarray  # each row's cluster's
    residuals: np.ndarray | None  # None for a 0/1 outcome

    def draw(
        self,
        rows: np.ndarray,
        cluster: np.ndarray | None,
        effect: np.ndarray,
        treated: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        mean = self.mean[rows]
        if cluster is not None:
            mean = mean + rng.choice(self.levels, cluster.max() + 1)[cluster]
        if self.residuals is not None:
            return mean + rng.choice(self.residuals, len(rows)) + treated * effect
        return 1 * (rng.random(len(rows)) < _with_room(mean, effect) + treated * effect)

    def check(self, effect: np.ndarray) -> None:
        """Refuse an effect on a risk that there is no room for."""
        risk = np.clip(self.mean + self.levels, 0, 1)
        moved, mean = np.abs(_with_room(risk, effect) - risk), risk.mean()
        too_far = np.abs(effect).max() > 1 or moved.mean() > MOST_MOVED * min(mean, 1 - mean)
        if self.residuals is None and too_far:
            raise DataError(
                f"The pilot's risk is {mean:.3g}, and an effect of {effect[moved.argmax()]:.3g} "
                "would take it outside 0 to 1 in too many rows. Give a smaller effect: 0.05 is "
                "five percentage points."
            )


def _with_room(risk: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """The untreated risk, moved as little as lets the whole effect fit between 0 and 1."""
    return np.clip(risk, np.maximum(-effect, 0), np.minimum(1 - effect, 1))


def fit_outcome(
    y: np.ndarray, x: np.ndarray, stratum: np.ndarray, cluster: np.ndarray | None
) -> OutcomeModel:
    """Least squares on the covariates `x`, then on the strata, then on the clusters.

    Each fit is multiplied by √(1 - 1/F), for its F statistic. Its variance is then what its terms
    explain beyond chance, so a small pilot does not promise a precision that it owes to luck.
    """
    if np.ptp(y) == 0:
        raise DataError(
            f"The outcome is {y[0]:g} in every untreated row of the pilot, which says nothing of "
            "its spread. Use a larger pilot."
        )
    left, parts, used = y - y.mean(), [], 1
    for group in (None, stratum, np.zeros_like(stratum) if cluster is None else cluster):
        if group is not None:
            fit, terms = (np.bincount(group, left) / np.bincount(group))[group], group.max()
        else:
            centre, inverse_scale = standardiser(np.vstack([x, np.zeros_like(y)]))
            columns = ((x - centre[:-1]) * inverse_scale[:-1]).T
            slopes, _, terms, _ = np.linalg.lstsq(columns, left, rcond=1e-9)
            fit = columns @ slopes
        if 0 < terms < len(y) - used and fit.any():
            left, used = left - fit, used + terms
            by_chance = terms * (left @ left) / (len(y) - used)
            parts.append(fit * np.sqrt(max(0, 1 - by_chance / (fit @ fit))))
        else:
            parts.append(np.zeros(len(y)))
    covariates, strata, levels = parts
    residuals = None
    if not np.isin(y, (0, 1)).all():
        unexplained = max(y.var() - sum(part.var() for part in parts), left.var())
        residuals = left * np.sqrt(unexplained / (left.var() or 1))
    return OutcomeModel(y.mean() + covariates + strata, levels, residuals)


@dataclass(frozen=True)
class Pilot:
    """The untreated rows, and what a simulated study needs to know of each."""

    formula: str  # in the columns of a simulated study
    table: pd.DataFrame  # the covariates, strata and weights
    outcome: OutcomeModel
    effect: np.ndarray
    stratum: np.ndarray
    clusters: list[np.ndarray] | None  # each one's rows
    by_cluster: bool  # whether clusters are assigned whole
    share: float  # to treat

    def study(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """One simulated study of about `n` rows. A cluster that is drawn twice counts as two."""
        if self.clusters is None:
            rows = rng.integers(len(self.table), size=n)
            treated, added = _assigned(self.stratum[rows], self.share, rng), {}
            cluster = None
        else:
            count = max(2, round(n * len(self.clusters) / len(self.table)))
            drawn = [self.clusters[k] for k in rng.integers(len(self.clusters), size=count)]
            rows, cluster = np.concatenate(drawn), np.repeat(range(count), [*map(len, drawn)])
            added = {CLUSTER: cluster}
            if self.by_cluster:
                strata = self.stratum[[each[0] for each in drawn]]
                treated = _assigned(strata, self.share, rng)[cluster]
            else:
                treated = _assigned(self.stratum[rows] * count + cluster, self.share, rng)
        outcome = self.outcome.draw(rows, cluster, self.effect[rows], treated, rng)
        return self.table.take(rows).assign(**added, **{OUTCOME: outcome, TREATMENT: 1 * treated})


def _assigned(blocks: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """A random `share` of each block, rounded up or down at random."""
    order = np.lexsort([rng.random(len(blocks)), blocks])
    _, starts, block = np.unique(blocks[order], return_index=True, return_inverse=True)
    quota = np.floor(share * np.bincount(block) + rng.random(len(starts)))
    treated = np.empty(len(blocks), dtype=bool)
    treated[order] = np.arange(len(blocks)) - starts[block] < quota[block]
    return treated


def _rejections(
    pilot: Pilot, n: int, null: Any, reps: int, seed: int, options: dict[str, Any], bar: Progress
) -> Counter[str]:
    """How many of `reps` studies reject each null. Their own warnings are not repeated."""
    rejections, reasons = Counter[str](), Counter[str]()
    for rep in range(reps):
        bar.step(f"studies of {n:,} rows")
        rng = np.random.default_rng([seed, n, rep])  # so that no size depends on the others
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HTEWarning)
                study = pilot.study(n, rng)
                result = hte_test(pilot.formula, study, null, seed=rng, progress=False, **options)
        except DataError as error:
            reasons[str(error)] += 1
            continue
        rejections.update({test.null: int(test.reject) for test in result})
        untested = (test for test in result if "reason" in test.details)
        reasons.update(f'For null="{t.null}", {t.details["reason"]}.' for t in untested)
    if reasons:
        reason, count = reasons.most_common()[0]
        reason = re.sub(r"simulated_(outcome|treatment|cluster)", r"\1", reason)
        if not rejections:
            raise DataError(f"No simulated study of {n:,} rows could be tested. {reason}")
        warn(
            f"{count:,} of the {reps:,} studies of {n:,} rows could not be tested, and count as "
            f"not rejecting. {reason}"
        )
    return rejections


# Reading the pilot


def read_pilot(
    formula: str, data: Any, effect: Any, scope: Mapping[str, Any], options: Mapping[str, Any]
) -> Pilot:
    """The pilot's usable untreated rows, read as `hte_test` would read them."""
    if tables.is_dask(data):
        raise DataError("power() needs the pilot in memory. Pass data.compute(), or a sample.")
    columns, engine = tables.column_names(data), options.get("engine", "formulaic")
    parts = _parts(formula, columns)
    absent = _absent_treatment(parts, columns)
    extra = column_options(options.get("weights"), None, None, options.get("strata"))
    by = by_terms(options.get("by"))
    (roles,) = read_formula(formula, columns + absent, scope, engine, by, extra)
    if "event" in roles.single:
        remedy = "Plan for a 0/1 outcome, such as the event by a time that everyone reached."
        raise HTEError(_only_experiments("a censored time", remedy))
    planned = _effect_roles(effect, [*columns, TREATMENT], scope, engine)
    if planned:
        _check_effect(effect, planned, roles)
    named = [*roles.names.columns.values(), *(planned.names.columns.values() if planned else ())]
    (table,) = tables.select_columns(data, {c: c for c in named if c in columns}).items
    table = pd.DataFrame(table)

    # The reader wants two arms. Where everyone is untreated, alternate rows stand in for them.
    treated, control = options.get("treated"), options.get("control")
    untreated = absent or _all_untreated(table, parts, control)
    if untreated:
        table[untreated[0]], treated, control = np.arange(len(table)) % 2, None, None
    dataset = Dataset(table, [replace(roles, strata=())], options.get("missing", "drop"))
    if treated is None and control is not None:  # every other arm is left out alike
        pool = set(map(str, control if pd.api.types.is_list_like(control) else [control]))
        treated = [label for label in dataset.frames[0].total.usable if str(label) not in pool]
    sample = dataset.sample(0, treated or None if isinstance(treated, list) else treated, control)
    block = sample.whole
    places: Any = block.position if block.source is None else block.source
    strata = [roles.names.columns[key] for key in roles.strata]
    stratum = np.zeros(len(table))
    if strata:
        stratum = table.groupby(strata, observed=True).ngroup().to_numpy(float)
    kept = np.flatnonzero((bool(untreated) | ~block.w) & (stratum[places] >= 0))
    kept = kept[np.argsort(places[kept])]
    lost = sum(each.rows for each in sample.about.dropped) + np.isnan(stratum[places]).sum()
    if lost:
        warn(f"{counted(int(lost))} of the pilot cannot be used, so n counts usable rows only.")

    table, stratum = table.take(places[kept]), pd.factorize(stratum[places[kept]])[0]
    cluster = None if block.cluster is None else pd.factorize(block.cluster[kept])[0]
    _check_size(stratum, cluster)
    effects = _effects(planned, table) if planned else np.full(len(table), float(effect))
    x = block.x[sample.about.covariates.rows][:, kept]
    outcome = fit_outcome(block.y[kept], x, stratum, cluster)
    outcome.check(effects)
    simulated = FormulaParts(OUTCOME, TREATMENT, parts.covariates, parts.cluster and CLUSTER)
    return Pilot(
        str(simulated),
        table[_still_needed(roles, table)],
        outcome,
        effects,
        stratum,
        None if cluster is None else list(pd.Series(cluster).groupby(cluster).indices.values()),
        by_cluster=bool(untreated) or sum(sample.arm_units) == sample.units,
        share=options.get("propensity") or 0.5,
    )


def _parts(formula: str, columns: list[str]) -> FormulaParts:
    if len(one_per_outcome(formula, columns)) > 1:
        raise HTEError("power() takes one outcome at a time. Call it for each.")
    parts = split(formula, columns)
    if parts.exposure:
        raise HTEError(_only_experiments("spillovers", f"Leave out + {parts.exposure}."))
    if re.match(r"Dose\s*\(", parts.treatment):
        raise HTEError(_only_experiments("a dose", "Plan for two of its levels."))
    return parts


def _absent_treatment(parts: FormulaParts, columns: list[str]) -> list[str]:
    """The treatment's name, if the pilot has no such column."""
    name = parts.treatment.strip("`")
    if name in columns or not re.fullmatch(r"`[^`]*`|[\w.]+", parts.treatment):
        return []
    if hint := nearest(name, columns):
        warn(f"The pilot has no column {name!r}, so all its rows are taken as untreated.{hint}")
    return [name]


def _all_untreated(table: pd.DataFrame, parts: FormulaParts, control: Any) -> list[str]:
    """The treatment's name, if its column holds only the control's label."""
    name = parts.treatment.strip("`")
    only = name in table and bool(
        table[name].isin([0, "0"] if control is None else [control]).all()
    )
    return [name] * only


def _check_size(stratum: np.ndarray, cluster: np.ndarray | None) -> None:
    units, noun = (len(stratum), "row") if cluster is None else (len(set(cluster)), "cluster")
    if units < FEWEST_UNITS:
        raise DataError(
            f"The pilot has {counted(units, f'untreated {noun}')}, and a simulation needs at least "
            f"{FEWEST_UNITS}. Use a larger pilot, or data from a similar study."
        )
    if len(stratum) < STRATUM_UNITS * (stratum.max() + 1):
        raise DataError(
            f"The pilot's strata have fewer than {STRATUM_UNITS} untreated rows each, as pairs do, "
            "which cannot show how far strata differ. Leave strata= out, and adjust for what they "
            "were matched on."
        )


def _still_needed(roles: Roles, table: pd.DataFrame) -> list[str]:
    """The columns but those that the simulation replaces, which ``.`` would then take in."""
    replaced = _only_for(roles, "outcome", "treatment", "cluster")
    return [name for name in roles.names.columns.values() if name not in replaced and name in table]


def _only_for(roles: Roles, *own: str) -> set[str]:
    """The columns that those roles read, and no other does."""
    names = roles.names
    read = {key for role, code in roles.codes if role not in own for key in names.used(code)}
    keys = {key for role in own for key in names.used(roles.single.get(role, ""))} - read
    return {name for key, name in names.columns.items() if key in keys}


def _check_effect(effect: str, planned: Roles, roles: Roles) -> None:
    """The pilot's own treatment and outcome are not those of a simulated study."""
    remedies = {
        "treatment": "The effect is added to the treated rows alone, so leave that column out.",
        "outcome": "Write the effect in the covariates; for a percentage, plan for the outcome's "
        "logarithm.",
    }
    for role, remedy in remedies.items():
        for name in sorted(_only_for(roles, role) & set(planned.names.columns.values())):
            raise HTEError(
                f"effect={effect!r} uses the {role}'s column {name!r}, which each simulated study "
                f"draws anew. {remedy}"
            )


def _effect_roles(
    effect: Any, columns: list[str], scope: Mapping[str, Any], engine: str
) -> Roles | None:
    """An expression is read as an outcome would be. None for a number."""
    with suppress(ValueError):
        effect = float(effect) if isinstance(effect, str) else effect
    if is_number(effect):
        return None
    if not isinstance(effect, str) or not effect.strip():
        raise HTEError(
            'effect must be a number, or an expression such as "500 + 80 * (age - 25)"; got '
            f"{effect!r:.60}."
        )
    try:
        return read_formula(f"I({effect}) ~ {TREATMENT}", columns, scope, engine, None, {})[0]
    except HTEError as error:
        reason = str(error).replace("The outcome", "The effect")
        raise type(error)(f"Cannot read effect={effect!r}. {reason}") from None


def _effects(roles: Roles, table: pd.DataFrame) -> np.ndarray:
    name = roles.label("outcome")[2:-1]
    if gaps := [c for c in roles.names.columns.values() if c in table and table[c].isna().any()]:
        raise DataError(
            f"effect={name!r} needs {gaps[0]!r}, which is missing in some of the pilot's rows. "
            "Fill those values in, or drop the rows."
        )
    (frame,) = inspect(table.assign(**{TREATMENT: 0}), [roles], "raise")
    values = frame.reader.evaluate.numbers(roles.single["outcome"], frame.parts.items[0])
    if not np.isfinite(values).all():
        raise DataError(f"effect={name!r} is not a finite number in every row of the pilot.")
    return np.asarray(values, dtype=float)
