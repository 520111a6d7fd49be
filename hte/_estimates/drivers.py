"""Which term the effect varies with, given the others."""

from collections import Counter
from typing import Any

import numpy as np

from hte._diagnostics.thin import Thinness
from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._inference.cells import CellCounts, Cells
from hte._inference.study import Study
from hte._methods.null_models import fit_nulls
from hte._methods.patterns import Search, combined, rank_pvalues
from hte._nuisance.ladder import TOP
from hte._numerics.regression import independent, standardiser
from hte._numerics.resampling import pvalue, step_down
from hte._sample import cells


class Drivers:
    """The series test of each term's columns, with the effect free in all the other columns."""

    def __init__(self, study: Study) -> None:
        terms = study.about.compared.terms
        if not terms:
            raise Unsupported("there are no covariates to compare over; add some after the bar")
        Thinness.of(study.sample).refuse()
        models, _ = fit_nulls(study, "drivers", None)
        columns = [models.ladder.columns[j] for j in models.columns]
        rung = models.ladder.rungs[models.columns]
        # The ladder's powers and products of a variable go with its simplest term.
        places = sorted(range(len(terms)), key=lambda place: len(terms[place].variables))
        owner = {
            variable: place for place in reversed(places) for variable in terms[place].variables
        }
        self._names, self._searches = [term.name for term in terms], dict[int, Search]()
        self._reason = "no covariate has two groups with enough rows and clusters in both arms"
        for place in _testable(study):
            own = np.array(
                [
                    c.term == place if c.rung == 1 else place in map(owner.get, c.variables)
                    for c in columns
                ]
            )
            rungs = [models.columns[own & (rung <= r)] for r in range(1, TOP + 1)]
            try:
                self._searches[place] = Search(study, models, models.columns[~own], rungs)
            except Unsupported as why:
                self._reason = str(why)

    def sums(self, block: Block) -> list[Any]:
        return [search.sums(block) for search in self._searches.values()]

    def conclude(self, totals: list[Any]) -> dict[str, Any]:
        table, tested, pvalues = np.full((3, len(self._names)), np.nan), [], []
        for (place, search), sums in zip(self._searches.items(), totals, strict=True):
            try:
                patterns = search.conclude(sums)
            except Unsupported as why:
                self._reason, patterns = str(why), []
            if patterns:
                evidence, best = combined(patterns)
                tested.append(place)
                pvalues.append(rank_pvalues(evidence))
                table[:2, place] = best.statistics[0], pvalue(evidence[0], evidence[1:])
        if not tested:
            raise Unsupported(self._reason)
        table[2, tested] = np.maximum(step_down(np.array(pvalues)), table[1, tested])
        names = ("statistic", "pvalue", "pvalue_adjusted")
        return {"term": self._names, **dict(zip(names, table.tolist(), strict=True))}


def _testable(study: Study) -> list[int]:
    """The terms that the others do not determine, with two usable cells for each variable."""
    sample, design = study.sample, study.about.compared
    halves = Cells(cells.families(sample.compared_ranks, [2], []))
    usable = study.rows.run(CellCounts(halves, study.basis, study.groups())).usable
    count = Counter(cut.ranks.variable for k in usable for cut in halves.cells[k][0].cuts)
    thin = {ranks.variable for ranks in sample.compared_ranks if count[ranks.variable] < 2}
    x = sample.pilot.x[design.rows]
    centre, scale = standardiser(x)
    x = (x - centre) * scale
    gram = x @ x.T
    owners = np.repeat(np.arange(len(design.terms)), [len(term.rows) for term in design.terms])
    rank = len(independent(gram))
    return [
        place
        for place, term in enumerate(design.terms)
        if thin.isdisjoint(term.variables)
        and (rank == len(gram) or len(independent(gram, np.flatnonzero(owners != place))) < rank)
    ]
