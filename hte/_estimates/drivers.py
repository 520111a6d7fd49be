"""Which term the effect varies with, given the others."""

from collections import Counter
from typing import Any

import numpy as np

from hte._diagnostics import EffectiveSize
from hte._engine.blocks import Block
from hte._errors import Unsupported
from hte._inference.features import CellCounts, Cells
from hte._inference.study import Study
from hte._input.ranks import families_of
from hte._input.terms.spec import Variable
from hte._methods.alternatives import Alternatives
from hte._methods.null_models import NullFamily, fit_nulls
from hte._methods.search import Search, nested_tests
from hte._nuisance.sieve import TOP
from hte._numerics.regression import independent, standardiser, weighted_gram
from hte._numerics.resampling import step_down


class Drivers:
    """The series test of each term's columns, with the effect free in all the other columns."""

    def __init__(self, study: Study) -> None:
        terms = study.about.compared.terms
        if not terms:
            raise Unsupported("there are no covariates to compare over; add some after the bar")
        EffectiveSize.of(study.sample).refuse()
        family = fit_nulls(study, "drivers", None)
        order = family.sieve.orders[family.columns]
        self._names, self._searches = [term.name for term in terms], dict[int, Search]()
        self._reason = "no covariate has two groups with enough rows and clusters in both arms"
        for place, (own, variables) in _tested_terms(study, family).items():
            nested = [family.columns[own & (order <= r)] for r in range(1, TOP + 1)]
            try:
                forms = nested_tests(study, nested, np.arange(TOP) == 0)
                free, alternatives = family.columns[~own], Alternatives(study, None, variables)
                self._searches[place] = Search(study, family.weightings, free, forms, alternatives)
            except Unsupported as why:
                self._reason = str(why)

    def sums(self, block: Block) -> list[Any]:
        return [search.sums(block) for search in self._searches.values()]

    def conclude(self, totals: list[Any]) -> dict[str, Any]:
        table, found = np.full((3, len(self._names)), np.nan), {}
        for (place, search), sums in zip(self._searches.items(), totals, strict=True):
            try:
                if evidence := search.conclude(sums):
                    found[place] = evidence.log_means
                    table[:2, place] = evidence.strongest.statistic, evidence.pvalue
            except Unsupported as why:
                self._reason = str(why)
        if not found:
            raise Unsupported(self._reason)
        adjusted = step_down(np.array(list(found.values())))
        table[2, list(found)] = np.maximum(adjusted, table[1, list(found)])
        names = ("statistic", "pvalue", "pvalue_adjusted")
        return {"term": self._names, **dict(zip(names, table.tolist(), strict=True))}


def _tested_terms(study: Study, family: NullFamily) -> dict[int, tuple[np.ndarray, set[Variable]]]:
    """For each term that can be tested: which columns are its own, and whose simplest term it is.

    A column of the formula is its term's, unless the other terms determine it, as they do a gap
    that two variables share. A product of ranks goes with the term of just those variables.
    Failing one, it goes with each variable's simplest term, as powers do.
    """
    design, columns = study.about.compared, [family.sieve.columns[j] for j in family.columns]
    places = sorted(range(len(design.terms)), key=lambda k: len(design.terms[k].variables))[::-1]
    simplest = {variable: k for k in places for variable in design.terms[k].variables}
    exact = {frozenset(design.terms[k].variables): k for k in places}
    owners = [
        {exact[key]} if (key := frozenset(c.variables)) in exact else {simplest[v] for v in key}
        for c in columns
    ]
    thin, found = _thin(study), {}
    for place, names in enumerate(_undetermined(study)):
        if names and thin.isdisjoint(design.terms[place].variables):
            own = [
                c.term == place and c.name in names if c.order == 1 else place in owner
                for c, owner in zip(columns, owners, strict=True)
            ]
            found[place] = np.array(own), {v for v, k in simplest.items() if k == place}
    return found


def _thin(study: Study) -> set[Variable]:
    """The variables without two halves, or levels, that would each count as a cell."""
    variables = study.sample.compared_ranks
    halves = Cells(families_of(variables, [2], []))
    usable = study.rows.run(CellCounts(halves, study.basis, study.groups())).usable
    count = Counter(cut.ranks.variable for k in usable for cut in halves.cells[k][0].cuts)
    return {ranks.variable for ranks in variables if count[ranks.variable] < 2}


def _undetermined(study: Study) -> list[set[str]]:
    """Each term's columns that are not combinations of the other terms'."""
    design = study.about.compared
    x = study.sample.pilot.x[design.rows]
    centre, scale = standardiser(x)
    gram = weighted_gram((x - centre) * scale, None)
    owners = np.repeat(np.arange(len(design.terms)), [len(term.rows) for term in design.terms])
    kept, found = independent(gram), []
    for place in range(len(design.terms)):
        if len(kept) < len(gram):
            kept = independent(gram, np.argsort(owners == place, kind="stable"))
        found.append({design.columns[j] for j in kept if owners[j] == place})
    return found
