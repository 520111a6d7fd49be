"""The numbers behind the plots: the effect along a variable, the distributions and the overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._engine.passes import Steps
from hte._errors import Unsupported
from hte._inference.intervals import Effects, Joint, Limits
from hte._inference.scores import fitted_score
from hte._inference.study import Study
from hte._inference.totals import ScoreTotals, Totals, everyone
from hte._inference.variance import Variance
from hte._input.frames.columns import plain
from hte._input.ranks import Cuts, Ranks
from hte._input.terms.spec import Variable
from hte._nuisance import responses
from hte._nuisance.basis import CrossProducts
from hte._nuisance.responses import shortfalls_of
from hte._nuisance.sieve import legendre
from hte._numerics import tuning

POINTS = 30
FEW_VALUES = 5  # a number with no more values than this is shown as points, not a curve
BINS = 40


def _band(study: Study, found: Effects, scale: float, limits: Limits) -> dict[str, list[float]]:
    """For effects on an outcome that lies within the `limits`."""
    margins = scale * Joint.of(found, study.joint_draws).margins(study.options.alpha)
    clip, signs = limits.of_effects.clip, {"estimate": 0, "low": -1, "high": 1}
    estimate = clip(scale * found.estimate)
    return {name: clip(estimate + s * margins).tolist() for name, s in signs.items()}


def effect_curve(study: Study, variable: Variable) -> Steps[dict[str, Any]]:
    """The doubly robust score regressed on a cubic in the variable's rank, or on its levels.

    For those columns b, the point at x is k'Σ b ψ / k'Σ b χ, with k = (Σ t b b')⁻¹ b(x). Each
    exposure level (each half, of a numeric exposure) has a curve, and one band holds for all.
    """
    columns = Curve.of(study, variable)
    ranks, discrete, names = columns.ranks, columns.discrete, columns.names
    points, kernel, thin = columns.points(study, columns.drawn_at)
    if len(ranks) < 2 or not len(points):
        raise Unsupported(f"{variable.name} does not vary enough within both arms")
    strong = np.ones(len(points), dtype=bool)
    if study.instrumented:
        strong = yield from study.strong_first_stage(columns, kernel)
    if not strong.any():
        raise Unsupported(f"the instrument is too weak at every value of {variable.name}")

    y, w = yield ScoreTotals(study.effect_score, columns)
    found = yield Variance((kernel[strong] @ y) / (kernel[strong] @ w), study.groups())

    values: Sequence[Any] = variable.levels or ranks.lows.tolist()
    if discrete and not (variable.levels or variable.date):
        values = [float(plain(value)) for value in values]
    if discrete and variable.gaps:
        values = [*(f"{value:.15g}" for value in values), "missing"]
    left_out = {"no rows in one arm": thin, "a weak instrument": points[~strong].tolist()}
    return {
        "discrete": discrete,
        "date": variable.date,
        "curve": [names[curve] for curve, _ in points[strong]],
        "conditions": columns.conditions,
        "x": [values[code] for _, code in points[strong]],
        "left_out": [(names[c], values[x], why) for why in left_out for c, x in left_out[why]],
        "gaps": variable.gaps,
        **_band(study, found, study.outcome.scale, study.limits),
    }


@dataclass(frozen=True, eq=False)
class Curve:
    """Each curve's columns in turn, which are zero outside its level of the exposure."""

    ranks: Ranks
    table: np.ndarray  # columns by rank
    exposed: Cuts | None
    discrete: bool  # whether each value has a column of its own

    @classmethod
    def of(cls, study: Study, variable: Variable) -> "Curve":
        ranks, exposure = study.target_ranks(variable), study.about.exposure
        halved = exposure and exposure != variable and Cuts(study.target_ranks(exposure), [2])
        if variable.levels is not None or (ranks.observed <= FEW_VALUES and not variable.date):
            return cls(ranks, np.eye(len(ranks)), halved or None, discrete=True)
        table = legendre(ranks.centred, 3 if min(study.sample.arm_rows) >= tuning.CUBIC_ROWS else 2)
        table[:, ranks.observed :] = 0  # the curve is for the rows that have a value
        return cls(ranks, table, halved or None, discrete=False)

    def inside(self, block: Block) -> np.ndarray:
        """Curves by rows."""
        exposed = self.exposed
        return everyone(block) if exposed is None else exposed.members[:, exposed(block)]

    def __call__(self, block: Block) -> np.ndarray:
        b = self.table.take(self.ranks(block), axis=1)
        return (self.inside(block)[:, None] * b).reshape(-1, len(block))

    @property
    def names(self) -> list[str]:
        return [span.label for span in self.exposed.spans] if self.exposed else [""]

    @property
    def conditions(self) -> dict[str, tuple[str, str, str]]:
        """The parts of each of those names, for the report to put in the user's words."""
        return {span.label: span.condition for span in self.exposed.spans} if self.exposed else {}

    @property
    def drawn_at(self) -> np.ndarray:
        """The ranks at which a plot shows it."""
        ranks = self.ranks
        if self.discrete:
            return np.arange(len(ranks))
        below = np.cumsum(ranks.counts[: ranks.observed]) + 1e-6  # whole numbers, past any tie
        return np.unique(np.searchsorted(below, below[-1] * np.linspace(0.025, 0.975, POINTS)))

    def points(
        self, study: Study, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[tuple[int, int]]]:
        """The (curve, rank) that both arms reach in the pilot, their k, and the other `wanted`."""
        pilot, ranks, table = study.sample.pilot, self.ranks, self.table
        codes, target = ranks(pilot), study.effect_score.factors(pilot).target
        points, kernels, thin = [], [], []
        for curve, rows in enumerate(self.inside(pilot)):
            weight = np.bincount(codes, target * rows, len(ranks))
            inverse = np.linalg.pinv((table * weight) @ table.T, hermitian=True)
            shown = (rows > 0) & (self.discrete | (codes < ranks.observed))
            counts = np.array(
                [np.bincount(codes[a][shown[a]], None, len(ranks)) for a in pilot.arms]
            )
            reached = (counts.cumsum(axis=1) > 0) & (counts[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
            enough = np.all(counts > 0 if self.discrete else reached, axis=0)[wanted]
            points += [(curve, code) for code in wanted[enough].tolist()]
            thin += [(curve, code) for code in wanted[~enough].tolist()]
            kernels.append(table[:, wanted[enough]].T @ inverse)
        # A point's k is zero in the other curves' columns.
        own = np.eye(len(kernels))
        return (
            np.array(points),
            np.vstack([np.kron(*each) for each in zip(own, kernels, strict=True)]),
            thin,
        )


def distribution_effects(study: Study, at: np.ndarray) -> Steps[tuple[Effects, np.ndarray]]:
    """The effect on the distribution function `at` some thresholds, and the treated's function.

    The effect of the arm on w·1(y ≤ t), over its effect on w, is the treated distribution among
    compliers (Abadie 2002); without an instrument everyone complies.
    """
    below = shortfalls_of(study.sample, at)

    def indicators(block: Block) -> np.ndarray:
        return np.vstack([block.memo(below), block.w])

    def of_treated(block: Block) -> np.ndarray:
        return block.memo(below) * block.w

    basis = study.basis
    own, treated = yield (
        lambda block: basis.moment_sums(block, indicators(block)),
        lambda block: basis.moment_sums(block, of_treated(block)),
    )
    fits = study.rows, study.propensity
    score = fitted_score(*fits, indicators, study.target, CrossProducts.of(own))
    (*each, w), totals = yield (
        ScoreTotals(score, everyone),
        score.totals_of(of_treated, CrossProducts.of(treated)),
    )
    found = yield Variance(Totals.stack(each) / w, study.groups())
    return found, totals / w.value


def distributions(study: Study, at: np.ndarray | None = None) -> Steps[dict[str, Any]]:
    """The potential outcomes' distribution functions, and their difference with a band."""
    at = responses.thresholds_of(study.sample, 2 * POINTS, 1) if at is None else at
    difference, treated = yield from distribution_effects(study, at)
    shares = Limits(0, 1)
    with_treatment, without = shares.means(treated, difference.estimate)
    return {
        "y": at.tolist(),
        "top": study.sample.outcome_range[1],
        "treated": with_treatment.tolist(),
        "untreated": without.tolist(),
        **_band(study, difference, 1.0, shares),
    }


def overlap(study: Study) -> Steps[dict[str, Any]]:
    """Each arm's histogram of the propensity."""
    p, edges = study.propensity, np.linspace(0, 1, BINS + 1)

    def counts(block: Block) -> list[np.ndarray]:
        chance, weights = (
            np.where(p.basis.in_common_support(block), p(block), block.z),
            block.weights,
        )
        return [np.histogram(chance[arm], edges, weights=weights[arm])[0] for arm in block.arms]

    found = yield counts
    untreated, treated = ((each / each.sum()).tolist() for each in found)
    return {"edges": edges.tolist(), "untreated": untreated, "treated": treated}
