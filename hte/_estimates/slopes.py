"""Regression slopes: of the effect in each compared column, and of each arm in the exposure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chndtr, ndtr, stdtrit

from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._errors import Unsupported
from hte._inference.intervals import Effects, Joint
from hte._inference.scores import Score, regression_residual
from hte._inference.study import Study
from hte._inference.totals import Coefficients, NormalEquations, ScoreTotals, Totals
from hte._inference.variance import Variance
from hte._input.sample import Sample
from hte._input.terms.spec import Term, TermList, Variable
from hte._nuisance.models import least_squares
from hte._nuisance.responses import Outcome
from hte._numerics import tuning
from hte._numerics.regression import (
    Regression,
    independent,
    partial_out,
    standardiser,
    weighted_gram,
)


@dataclass(frozen=True, eq=False)
class _Standardised:
    """The constant, then some rows of x in standard units."""

    rows: list[int]
    centre: np.ndarray
    inverse_scale: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        x = (block.x[self.rows] - self.centre) * self.inverse_scale
        return np.vstack([np.ones(len(block)), x])


def slopes(study: Study, alone: bool = False) -> Steps[dict[str, Any]]:
    """The best linear fit in all the compared terms with its `spread`, or each term's own fit."""
    design, score, alpha = study.about.compared, study.effect_score, study.options.alpha
    if not design.terms:
        raise Unsupported("there are no covariates to compare over; add some after the bar")
    columns = _Standardised(design.rows, *standardiser(study.sample.pilot.x[design.rows]))
    equations, whole, target = yield (
        partial(NormalEquations.of, score, columns, None),
        lambda block: weighted_gram(block.memo(columns), block.weight),
        lambda block: weighted_gram(block.memo(columns), score.factors(block).target),
    )
    every = np.arange(1, 1 + len(design.rows))
    terms = np.split(every, np.cumsum([len(term.rows) for term in design.terms])[:-1])
    wanted = [np.append(0, some) for some in (terms if alone else [every])]
    fits, aliased = zip(*(_estimable(whole, target, some) for some in wanted), strict=True)
    used, m = np.concatenate([fit[1:] for fit in fits]) - 1, equations.m
    if len(used) == 0:
        raise Unsupported("no covariate varies within both arms")
    if any(np.linalg.eigvalsh(m[np.ix_(fit, fit)])[0] <= 1e-12 * m[0, 0] for fit in fits):
        raise Unsupported(
            "the instrument is too weak at some values of the covariates; compare over fewer "
            "with by="
        )

    coefficients = yield from _best_linear_fit(score, columns, equations, fits)
    found = yield Variance(coefficients, study.groups())

    covariance = partial_out(target, 1)[np.ix_(used, used)] / target[0, 0]  # of the columns
    inverse_scale = columns.inverse_scale[used, 0]
    numbers = found.columns(alpha, study.outcome.scale * inverse_scale)
    adjusted = Joint.of(found, study.joint_draws).pvalues()
    numbers["pvalue_adjusted"] = np.where(np.isnan(numbers["pvalue"]), np.nan, adjusted)
    numbers["sd"] = np.sqrt(np.diag(covariance)) / inverse_scale
    table = np.full((len(numbers), 1 + len(design.rows)), np.nan)  # with the constant's column
    table[:, 1 + used] = list(numbers.values())
    table[:, np.concatenate(aliased)] = np.nan
    return {
        "term": list(design.columns),
        **_labels(design, study.sample),
        **dict(zip(numbers, table[:, 1:].tolist(), strict=True)),
        "spread": None if alone else spread(found, covariance, alpha, study.outcome),
    }


def _best_linear_fit(
    score: Score, columns: _Standardised, equations: NormalEquations, fits: Sequence[np.ndarray]
) -> Steps[Totals]:
    """The coefficients γ, but for the constant's, of some `fits`, each of which names its columns.

    A coefficient's error is that of Σ f ψ - Σ f (b'γ) χ, where the feature f is its row of M⁻¹ b.
    """
    inverses = [equations.inverse(used) for used in fits]
    rows = np.vstack([inverse[fit[1:]] for inverse, fit in zip(inverses, fits, strict=True)])
    gammas = np.repeat(inverses @ equations.outcome, [len(fit) - 1 for fit in fits], axis=0)

    def features(block: Block) -> np.ndarray:
        b = block.memo(columns)
        f = rows @ b
        return np.vstack([f, f * (gammas @ b)])

    y, w = yield ScoreTotals(score, features)
    return rows @ equations.outcome + (y[: len(rows)] - w[len(rows) :])


def _estimable(
    whole: np.ndarray, target: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns to fit, and the aliased: those whose coefficient is not what its name says.

    A column that repeats earlier ones is left out, as in any regression. But if it does so only
    among the rows that the effect is about, as when a factor's reference level lies in one arm,
    the columns that it repeats are measured from it and not from the reference.
    """
    distinct = independent(whole, wanted)
    fit = independent(target, distinct)
    lost = np.setdiff1d(distinct, fit)
    relations = np.linalg.solve(target[np.ix_(fit, fit)], target[np.ix_(fit, lost)])
    return fit, fit[np.any(np.abs(relations) > 1e-6, axis=1)]


def _labels(design: TermList, sample: Sample) -> dict[str, list[Any]]:
    """Each column's name, its kind, and the variable and two levels that it `compares`, if any.

    The kind is "number" or "contrast", or empty for a column whose slope means little by itself,
    such as one of a spline's or one that also enters an interaction.
    """
    columns, found = iter(design.columns), list[tuple[str, str, Any]]()
    for term in design.terms:
        names = [next(columns) for _ in term.rows]
        shared = [t for t in design.terms if set(t.variables) & set(term.variables)]
        plain = len(term.variables) == 1 and len(shared) == 1
        found += _plain_labels(term, names, sample) if plain else [(n, "", None) for n in names]
    return {
        key: [each[k] for each in found] for k, key in enumerate(["printed", "kind", "compares"])
    }


def _plain_labels(term: Term, names: list[str], sample: Sample) -> list[tuple[str, str, Any]]:
    (variable,) = term.variables
    own = variable.name
    if variable.levels is not None:
        # The engines name a dummy as in g[T.north].
        levels = [at for name in names for at in variable.levels if name.endswith(f"[T.{at}]")]
        reference = [level for level in variable.levels if level not in levels]
        if len(levels) == len(names) and len(reference) == 1:
            return [(own, "contrast", (own, each, reference[0])) for each in levels]
    elif names[0] == own and len(names) == 1 + variable.gaps:
        first: tuple[str, str, Any] = (f"{own} (days)" if variable.date else own, "number", None)
        if not variable.date and sample.x_binary[variable.row]:
            first = (own, "contrast", (own, "1", "0"))
        return [first, *((f"{name} vs not", "contrast", None) for name in names[1:])]
    return [(name, "", None) for name in names]


def spread(slopes: Effects, covariance: np.ndarray, alpha: float, outcome: Outcome) -> list[float]:
    """The standard deviation of the best linear fit, with its standard error and its interval.

    Turn the columns, whose `covariance` is given, so that they are uncorrelated with variance 1.
    The slopes become θ, and the spread is the length s = |θ|. If θ's estimate is normal with
    variance V, its squared length T has

        mean  s² + tr V,        variance  2 tr V² + 4 s² u'Vu,        for the direction u = θ / s.

    The interval holds each s under which the observed T is in neither tail.
    """
    root = np.linalg.cholesky(covariance).T
    theta, errors = root @ slopes.estimate, (slopes.directions * slopes.std_error) @ root.T
    v, observed = errors.T @ errors, float(theta @ theta)
    noise, noise_squared = float(np.trace(v)), float(np.sum(v * v))
    along = float(theta @ v @ theta) / observed if observed > 1e-12 * noise else noise / len(v)

    def chance_below(t: float, s: float) -> float:
        """P(T ≤ t), from the multiple of a noncentral chi-squared with T's mean and variance."""
        a = (noise_squared + 2 * s * s * along) / (noise + 2 * s * s)
        if s * s > 1e6 * a:  # too far out for chndtr, and normal there
            return float(ndtr((np.sqrt(t) - s) / np.sqrt(a)))
        return float(chndtr(t / a, noise / a, s * s / a))

    # V is itself estimated, so the tails are those at which a normal interval is as wide as a t.
    critical = -float(stdtrit(np.median(slopes.df), alpha / 2))
    tail = max(float(ndtr(-critical)), 1e-12)
    # A T below its mean without any spread is luck, and must not narrow the interval to nothing.
    at_least_noise = max(observed, noise)
    most = np.sqrt(at_least_noise) + (critical + 1) * np.sqrt(noise)
    low = _crossing(lambda s: chance_below(observed, s) > 1 - tail, most)
    high = _crossing(lambda s: chance_below(at_least_noise, s) > tail, most)
    estimate = np.sqrt(at_least_noise - noise)
    return [float(outcome.scale * value) for value in (estimate, np.sqrt(along), low, high)]


def _crossing(holds: Callable[[float], bool], high: float) -> float:
    """The point in [0, high] up to which `holds` is true, by bisection."""
    low = 0.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


class _Spillover(NamedTuple):
    arm: int
    name: str
    change: np.ndarray  # what it does to the columns of the basis
    compares: tuple[str, str, str] | None = None  # the exposure and two of its levels


def spillovers(study: Study) -> Steps[dict[str, Any]]:
    """How each arm's mean outcome changes with the exposure, covariates held fixed.

    In each arm the outcome is regressed on the covariates' basis and on the exposure: its levels'
    dummies, or the number itself. A spillover is a coefficient of the exposure, or a difference of
    two.
    """
    exposure, basis = study.about.exposure, study.basis
    assert exposure is not None
    own = np.flatnonzero((basis.terms.orders == 0) & (basis.terms.exposures > 0))
    own = own[:1] if exposure.levels is None else own
    columns = np.concatenate([np.flatnonzero(basis.terms.exposures == 0), own])
    contrasts = [each for arm in (1, 0) for each in _contrasts(study, exposure, own, arm)]
    known = np.array([_identified(basis.grams[c.arm], columns, c.change) for c in contrasts])
    fit = basis.regression(*_each_arms_columns(basis.grams, columns))
    combinations = np.array([fit.selectors[c.arm] @ c.change for c in contrasts])
    if basis.strata:  # a contrast that the strata absorb rests only on the trace left of them
        plain = Regression(basis.grams, fit.shared, fit.interacted)
        within, overall = (np.sum((combinations @ f.root.T) ** 2, axis=1) for f in (fit, plain))
        known &= within * tuning.TRACE < overall
    if not known.any():
        raise Unsupported(
            f"{exposure.name} does not vary within an arm, given the covariates"
            + " and strata" * bool(basis.strata)
        )

    model = least_squares(basis, basis.outcome, fit, basis.outcome_moments)
    score = Score(study.rows, model, study.propensity, regression_residual)
    (changes,) = yield Coefficients(score, combinations[known])
    found = yield Variance(changes)

    unit = study.outcome.scale
    if exposure.levels is None:
        unit *= standardiser(study.sample.pilot.x[[exposure.row]])[1].item()
    numbers = found.columns(study.options.alpha, unit)
    table = np.full((len(numbers), len(contrasts)), np.nan)
    table[:, known] = list(numbers.values())
    arms = ("not encouraged", "encouraged") if study.instrumented else ("control", "treated")
    return {
        "arm": [arms[each.arm] for each in contrasts],
        "contrast": [each.name for each in contrasts],
        "compares": [each.compares for each in contrasts],
        **dict(zip(numbers, table.tolist(), strict=True)),
    }


def _contrasts(study: Study, exposure: Variable, own: np.ndarray, arm: int) -> list[_Spillover]:
    """The slope, or each level against the first that the arm reaches."""
    gram = study.basis.grams[arm]
    steps = np.eye(len(gram))[own]
    if exposure.levels is None:
        return [_Spillover(arm, f"slope in {exposure.name}", steps[0])]
    dummies = np.vstack([np.zeros(len(gram)), steps])
    mass = np.append(gram[0, 0] - gram[0, own].sum(), gram[0, own])
    first, *others = np.flatnonzero(mass > 1e-12 * gram[0, 0])
    names = [f"{exposure.name} = {level} vs {exposure.levels[first]}" for level in exposure.levels]
    pairs = [(exposure.name, level, exposure.levels[first]) for level in exposure.levels]
    return [_Spillover(arm, names[k], dummies[k] - dummies[first], pairs[k]) for k in others]


def _identified(gram: np.ndarray, columns: np.ndarray, change: np.ndarray) -> bool:
    """Whether the change keeps every linear relation that holds among the arm's columns."""
    kept = independent(gram, columns)
    lost = np.setdiff1d(columns, kept)
    relations = np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, lost)])
    return bool(np.allclose(change[kept] @ relations, change[lost], atol=1e-6))


def _each_arms_columns(grams: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns whose products with the arm add something, and the columns themselves."""
    shared = independent(grams.sum(axis=0), columns)
    pooled, treated = (gram[np.ix_(shared, shared)] for gram in (grams.sum(axis=0), grams[1]))
    kept = independent(np.block([[pooled, treated], [treated, treated]]))[len(shared) :]
    return shared[kept - len(shared)], shared
