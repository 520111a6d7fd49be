"""Fit a null under each weighting, score its patterns, and flip the same signs for them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._inference.bootstrap import WorkingVariance, thinned
from hte._inference.features import Dense
from hte._inference.nulls import Interactions, Projections
from hte._inference.study import Study
from hte._methods import evidence
from hte._methods.evidence import Evidence, Pattern, Scores
from hte._methods.places import upper_half
from hte._methods.singles import Singles
from hte._nuisance.precision import Prediction
from hte._nuisance.sieve import Sieve
from hte._numerics import tuning
from hte._numerics.regression import take
from hte._numerics.resampling import Signs


@dataclass(frozen=True, eq=False)
class Form:
    """Some of a sieve's columns that are tested together, and their prior."""

    columns: np.ndarray
    prior: float


def nested_forms(study: Study, nested: Sequence[np.ndarray], simple: Sequence[bool]) -> list[Form]:
    """The distinct sets of columns. The `simple` ones share the slopes' prior, and the rest the
    curves'. With clusters, each after the first needs enough clusters a term.
    """
    distinct = {len(c): (c, kind) for c, kind in reversed(list(zip(nested, simple, strict=True)))}
    sizes, clusters = sorted(set(distinct) - {0}), study.sample.n_clusters
    if clusters is not None and sizes:
        if sizes[0] + 1 >= clusters:
            raise Unsupported(
                f"{clusters} clusters of {study.about.grouping!r} are too few to test "
                f"{sizes[0]} terms; compare over fewer covariates with by="
            )
        sizes = sizes[:1] + [k for k in sizes[1:] if tuning.CLUSTERS_A_TERM * k <= clusters]
    kinds = [bool(distinct[k][1]) for k in sizes]
    priors = {True: tuning.SLOPES_PRIOR, False: tuning.CURVES_PRIOR}
    return [
        Form(distinct[k][0], priors[kind] / kinds.count(kind))
        for k, kind in zip(sizes, kinds, strict=True)
    ]


class Search:
    """Every pattern under every weighting, each weighting with the same prior."""

    def __init__(
        self,
        study: Study,
        weightings: Sequence[Interactions | Projections],
        free: np.ndarray,
        forms: Sequence[Form],
        singles: Singles | None = None,
    ) -> None:
        self._study, self._sieve, self._forms = study, weightings[0].sieve, forms
        self._singles, self._tested = singles, forms[-1].columns if forms else free[:0]
        self._free, groups = free, study.groups()
        precision = study.precision_fit[0] if singles else None
        features = [Dense(self._columns), *(singles.features if singles else ())]
        self._scores, self._working, self._variances = [], [], []
        for models in weightings if forms else ():
            null = models.restrict(study.rows, free)
            self._scores.append([null.scores(each, groups) for each in features])
            self._working.append(models.working(free, self._tested))
            self._variances.append(WorkingVariance(null.score, groups, precision, null.omega))

    def _columns(self, block: Block) -> np.ndarray:
        return take(block.memo(self._sieve), self._tested)

    def sums(self, block: Block) -> list[list[Any]]:
        return [
            [variance.sums(block), *(each.sums(block) for each in scores)]
            for variance, scores in zip(self._variances, self._scores, strict=True)
        ]

    def conclude(self, totals: list[list[Any]], level_kept: float = 1.0) -> Evidence | None:
        """If the first tested column is the constant, its score may be shrunk by `level_kept`."""
        found, signs = [], self._study.signs(self._study.groups().count)
        pilot = thinned(self._study.sample.pilot)
        for k, (in_arms, *sums) in enumerate(totals):
            sieve, *singles = (s.conclude(t) for s, t in zip(self._scores[k], sums, strict=True))
            if self._singles and singles:
                columns = (pilot.memo(each.columns) for each in self._singles.features)
                free = take(pilot.memo(self._sieve), self._free)
                variances = self._variances[k].of_columns(in_arms, pilot, columns, free)[:, 0]
                scores = Scores.joined(singles)
                found += evidence.of_singles(self._singles, scores, variances, signs)
            of_sieve, working = Scores.joined([sieve]), self._working[k]
            move = (level_kept - 1) * of_sieve.total[0] * working[0] / working[0, 0]
            of_sieve = replace(of_sieve, total=of_sieve.total + move)
            found += [self._of_form(form, of_sieve, working, signs) for form in self._forms]
        return evidence.pooled(found)

    def _of_form(self, form: Form, scores: Scores, working: np.ndarray, signs: Signs) -> Evidence:
        at, sieve = np.searchsorted(self._tested, form.columns), self._sieve
        statistics = evidence.quadratic_form(scores, at, working, signs)
        fitted = np.linalg.solve(working[np.ix_(at, at)], scores.total[at])
        index = Prediction(sieve, form.columns, fitted[None] / (np.linalg.norm(fitted) or 1))
        words, orders = _in_words(self._study, sieve, form.columns), sieve.orders[form.columns]
        # A line in one variable has that variable's halves as its sides.
        variables = {v for j in form.columns for v in sieve.columns[j].variables}
        halves = tuple(
            upper_half(ranks)
            for ranks in self._study.sample.subgroup_ranks
            if {ranks.variable} == (variables or {self._study.about.exposure})
            and orders.max() <= 1
            and (ranks.variable.levels is None or len(ranks) == 2)
        )
        pattern = Pattern(words, statistics[0], orders.tolist(), halves, index)
        return evidence.of_form(pattern, statistics, form.prior)


def _in_words(study: Study, sieve: Sieve, tested: np.ndarray) -> str:
    top, exposure = sieve.orders[tested].max(), study.about.exposure
    names = list(dict.fromkeys(v.name for j in tested for v in sieve.columns[j].variables))
    if exposure and top == 0:
        return f"a change with {exposure.name}"
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    subject = listed if len(names) <= 3 else "the covariates together"
    words = f"{'slopes' if top == 1 else 'curves'} in {subject}"
    if top == 1 and len(names) == 1:
        words = f"a slope in {subject}" if len(tested) == 1 else f"differences by {subject}"
    moved = exposure and sieve.exposures[tested].any()
    return words + (f", changing with {exposure.name}" if exposure and moved else "")
