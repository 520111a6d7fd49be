"""Tests that the effect lies in the span of some columns of a ladder.

Each returns the score of the tested columns under the null, in total and by group. `judge`
flips the groups' signs. The derivation is in docs/methods.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hte._diagnostics.thin import refuse_thin
from hte._engine.blocks import Block
from hte._engine.groups import sum_by
from hte._errors import Unsupported
from hte._inference.study import Study
from hte._models.average import average_effect
from hte._models.sandwich import contrasts
from hte._models.scores import effect_scores
from hte._nuisance import regression
from hte._nuisance.basis import CLUSTERS_A_TERM, Basis, build_ladder
from hte._nuisance.regression import independent, partial_out, whitener
from hte._numerics import products
from hte._numerics.resampling import broken_ties, skew_shift, tail_shares

# The robust variance gets half the weight when there are this many effective groups a term.
SHRINK = 10


@dataclass(frozen=True)
class Score:
    total: np.ndarray
    by_group: np.ndarray  # groups by tested columns
    working: np.ndarray  # its variance, up to scale, were the errors independent and alike


@dataclass(frozen=True)
class Verdict:
    """The rung with the most evidence, and the p-value that allows for having picked it."""

    tested: np.ndarray
    statistic: float
    form: str  # "Wald" or "score"
    score: float
    rung_pvalues: dict[int, float]  # by number of tested terms
    smallest: np.ndarray  # the smallest p-value over the rungs: observed, then each draw
    excess: np.ndarray  # likewise the largest (score statistic - df) / √(2 df)


class Interactions:
    """Effects compared over all the covariates: interactions added to the outcome's regression."""

    def __init__(self, study: Study, degree: int | None) -> None:
        self._study, self._assignment = study, study.assignment(degree)
        self._basis = self._assignment.basis
        self.ladder, self.columns = self._basis.ladder, self._basis.both
        # The score is insensitive to the baseline's coefficients, so in a large sample only the
        # error that comes through the effect's is worth its passes over the rows.
        self._refit_baseline = study.leverage_matters(self._basis)

    def _cross_products(self, columns: np.ndarray) -> list[np.ndarray]:
        """Weighted sums of P[columns] times h y, then times h P', w P' and h w P'."""
        basis, assignment, outcome = self._basis, self._assignment, self._study.outcome

        def sums(block: Block) -> Iterator[np.ndarray]:
            p, h = basis(block), block.weights * block.memo(assignment.surprise)
            yield p[columns] @ (h * outcome(block)[0])
            factors = np.array([h, block.weights * block.w, h * block.w])
            yield products.moments(p, (factors[:, None] * p[columns]).reshape(-1, len(block))).T

        h_y, cross = np.zeros(len(self.ladder)), np.zeros((3, *basis.grams[0].shape))
        if len(columns):
            h_y[columns], found = self._study.rows.total(sums)
            cross[:, columns] = found.reshape(3, len(columns), -1)
        return [h_y, *cross]

    def score(self, null: np.ndarray, tested: np.ndarray) -> Score:
        """Fit y on [P; w P[null]], instrumented by [P; h P[null]]; the score is Σ h P[tested] u."""
        study, basis, assignment = self._study, self._basis, self._assignment
        shared, outcome, refit_baseline, ix = (
            basis.shared,
            study.outcome,
            self._refit_baseline,
            np.ix_,
        )
        if refit_baseline:
            h_y, h, w, h_w = study.shared(self, lambda: self._cross_products(self.columns))
        else:
            h_y, h, w, h_w = self._cross_products(null)

        def against_regressors(columns: np.ndarray) -> np.ndarray:
            return np.hstack([h[ix(columns, shared)], h_w[ix(null, columns)].T])

        pooled = np.hstack([basis.grams.sum(axis=0)[ix(shared, shared)], w[ix(null, shared)].T])
        try:
            inverse = np.linalg.inv(np.vstack([pooled, against_regressors(null)]))
        except np.linalg.LinAlgError:
            raise Unsupported("the effect under this null cannot be estimated") from None
        solved = inverse @ np.concatenate([basis.moments.sum(axis=0)[shared, 0], h_y[null]])
        baseline = np.zeros(len(self.ladder))
        baseline[shared], effect = np.split(solved, [len(shared)])

        def residuals(block: Block) -> np.ndarray:
            p = basis(block)
            return outcome(block) - baseline @ p - block.w * (effect @ p[null])

        unshrunk, groups = study.unshrunk(basis, basis.regression(null), residuals), study.groups()

        def sums(block: Block) -> Iterator[np.ndarray]:
            p, labels = basis(block).T, groups(block)
            u, surprise = block.weights * unshrunk(block)[0], block.memo(assignment.surprise)
            yield sum_by(labels, groups.count, p, u * surprise)
            if refit_baseline:
                yield sum_by(labels, groups.count, p, u)
                yield (block.weights * surprise * block.memo(residuals)[0]) @ p

        by_group, *extra = study.rows.total(sums)
        # Refitting the null model in a draw subtracts this projection from each group's score.
        on_baseline, on_effect = np.vsplit((against_regressors(tested) @ inverse).T, [len(shared)])
        total, refit = by_group.sum(axis=0), by_group[:, null] @ on_effect
        if refit_baseline:
            plain, total = extra
            refit += plain[:, shared] @ on_baseline
        gram = basis.regression(np.concatenate([null, tested])).gram
        working = partial_out(gram, len(shared) + len(null))
        return Score(total[tested], by_group[:, tested] - refit, working)

    def wald(self, null: np.ndarray, tested: np.ndarray) -> float | None:
        """Crump et al.'s robust Wald statistic for the tested interactions, where it exists."""
        if self._study.instrumented and len(null):
            return None
        fit = self._basis.regression(np.concatenate([null, tested]))
        return contrasts(self._study, self._basis, [(fit, tested)])[0].wald()


class Projections:
    """Effects compared over some covariates only: the doubly robust score regressed on them."""

    def __init__(self, study: Study, degree: int | None) -> None:
        design = study.about.compared
        self._study = study
        self._scores = scores = effect_scores(study)
        self.ladder = ladder = build_ladder(study.sample, design, study.ranks(design), degree)
        usable = Basis(study.sample, ladder, study.outcome, fixed=degree is not None).both

        def sums(block: Block) -> Iterator[np.ndarray]:
            b, (outcome, taken) = block.memo(ladder), scores(block)
            yield regression.weighted_gram(b, block.memo(scores.factors)[2] ** 2)
            yield b @ outcome
            yield (b * taken) @ b.T

        self._gram, self._y, self._w = study.rows.total(sums)
        self.columns = independent(self._gram, usable)

    def score(self, null: np.ndarray, tested: np.ndarray) -> Score:
        """Σ b (outcome's score - effect(x) · treatment's score), the effect fitted on `null`."""
        scores, ladder, groups, ix = self._scores, self.ladder, self._study.groups(), np.ix_
        inverse = np.linalg.pinv(self._w[ix(null, null)])
        coefficients = np.zeros(len(ladder))
        coefficients[null] = inverse @ self._y[null]
        contrast = np.eye(len(ladder))[tested]
        contrast[:, null] = -self._w[ix(tested, null)] @ inverse

        def features(block: Block) -> np.ndarray:
            b = contrast @ block.memo(ladder)
            return np.vstack([b, b * (coefficients @ block.memo(ladder))])

        (imbalance,) = self._study.rows.total(lambda b: [scores.imbalance(b, b.memo(features))])
        refit = scores.fit.solve(imbalance)

        def sums(block: Block) -> Iterator[np.ndarray]:
            f = block.memo(features)
            loadings = scores.loadings(block, f, refit).reshape(2, len(tested), -1)
            target = (f * block.memo(scores.factors)[0]).reshape(2, len(tested), -1)
            parts = loadings * block.memo(scores.unshrunk)[:, None]
            parts += target * block.memo(scores.effects)[:, None]
            yield sum_by(groups(block), groups.count, (parts[0] - parts[1]).T)

        (by_group,) = self._study.rows.total(sums)
        return Score(contrast @ self._y, by_group, contrast @ self._gram @ contrast.T)

    def wald(self, null: np.ndarray, tested: np.ndarray) -> float | None:
        return None


def restrictions(study: Study, degree: int | None, by: bool = True) -> Interactions | Projections:
    kind = Projections if by and study.about.by is not None else Interactions
    return study.shared((kind, degree), lambda: kind(study, degree))


def judge(
    study: Study, model: Interactions | Projections, null: np.ndarray, rungs: Sequence[np.ndarray]
) -> Verdict:
    """Test each of the nested sets of columns in `rungs` against the effect's `null` columns."""
    refuse_thin(study)
    sizes = {len(rung): rung for rung in rungs if len(rung)}
    clusters = study.sample.n_clusters
    if clusters is not None:
        first = min((k for k in sizes if k > 1), default=1) if len(null) == 0 else min(sizes)
        if first + 1 >= clusters:
            raise Unsupported(
                f"{clusters} clusters of {study.about.names['cluster']!r} are too few to test "
                f"{first} terms; compare over fewer covariates with by="
            )
        sizes = {
            k: rung for k, rung in sizes.items() if k <= first or CLUSTERS_A_TERM * k <= clusters
        }
    tested = sizes[max(sizes)]
    score, signs = model.score(null, tested), study.signs(study.groups())
    if len(null) == 0:
        # The first score is the average's, the one direction in which skewed errors pile up.
        move = skew_shift(score.total[0], score.by_group[:, 0], average_effect(study).skew)
        score = replace(score, total=score.total + move * score.working[0] / score.working[0, 0])
    # Flips of a few clusters' residuals have lighter tails than the score itself.
    inflation = clusters / (clusters - 1) if clusters else 1
    statistics = np.empty((len(sizes), 1 + signs.draws))
    for row, rung in zip(statistics, sizes.values(), strict=True):
        at = np.searchsorted(tested, rung)
        root = _metric(score.by_group[:, at], score.working[np.ix_(at, at)])
        row[0] = np.sum((root @ score.total[at]) ** 2)
        for batch, totals in signs.flip(score.by_group[:, at] @ root.T):
            row[1:][batch] = inflation * np.einsum("ij,ij->i", totals, totals)
    pvalues = np.array([tail_shares(row) for row in statistics])
    df = np.array(list(sizes))[:, None]
    excess = (statistics - df) / np.sqrt(2 * df)
    best = np.lexsort((-excess[:, 0], pvalues[:, 0]))[0]
    chosen = list(sizes.values())[best]
    wald = model.wald(null, chosen)
    return Verdict(
        chosen,
        float(statistics[best, 0] if wald is None else wald),
        "score" if wald is None else "Wald",
        float(statistics[best, 0]),
        dict(zip(sizes, pvalues[:, 0].tolist(), strict=True)),
        broken_ties(pvalues.min(axis=0), excess.max(axis=0)),
        excess.max(axis=0),
    )


def _metric(by_group: np.ndarray, working: np.ndarray) -> np.ndarray:
    """The inverse root of the score's variance; no flip of signs changes it.

    The robust estimate is shrunk towards the working one when a few groups dominate it. Left
    alone, it is correlated with the score under skewed errors, and the test rejects too often.
    """
    root = whitener(working)
    white = by_group @ root.T
    sizes, k = np.einsum("ij,ij->i", white, white), len(working)
    if sizes.sum() < 1e-20:
        raise Unsupported("the outcome has no variation left once this null is fitted")
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    trust = effective / (effective + SHRINK * k)
    variance = trust * white.T @ white + (1 - trust) * sizes.sum() / k * np.eye(k)
    return whitener(variance) @ root
