"""Which term the effect varies with, given the others."""

from collections import Counter
from typing import Any

import numpy as np

from hte._diagnostics.thin import Thinness
from hte._errors import Unsupported
from hte._inference.cells import Cells
from hte._inference.restrictions import Interactions, Projections, interactions, projections
from hte._inference.study import Study
from hte._methods.patterns import combined, measure, rank_pvalues
from hte._nuisance.ladder import TOP
from hte._nuisance.models import taken
from hte._numerics.regression import independent, standardiser
from hte._numerics.resampling import pvalue, step_down
from hte._sample import cells


def drivers(study: Study) -> dict[str, Any]:
    """The series test of each term's columns, with the effect free in all the other columns."""
    terms, rows = study.about.compared.terms, study.rows
    if not terms:
        raise Unsupported("there are no covariates to compare over; add some after the bar")
    Thinness.of(study.sample).refuse()
    model: Interactions | Projections
    if study.about.by is None:
        model = rows.run(interactions(study, None, lambda basis: basis.both, taken))
    else:
        model = rows.run(projections(study, None, study.effect_score))
    columns = [model.ladder.columns[j] for j in model.columns]
    rung = model.ladder.rungs[model.columns]
    # The ladder's powers and products of a variable go with its simplest term.
    places = sorted(range(len(terms)), key=lambda place: len(terms[place].variables))
    owner = {variable: place for place in reversed(places) for variable in terms[place].variables}
    table = np.full((3, len(terms)), np.nan)
    tested, pvalues = [], []
    reason = "no covariate has two groups with enough rows and clusters in both arms"
    for place in _testable(study):
        own = np.array(
            [
                c.term == place if c.rung == 1 else place in map(owner.get, c.variables)
                for c in columns
            ]
        )
        rungs = [model.columns[own & (rung <= r)] for r in range(1, TOP + 1)]
        try:
            patterns = rows.run(measure(study, model, model.columns[~own], rungs))
        except Unsupported as why:
            reason, patterns = str(why), []
        if patterns:
            evidence, best = combined(patterns)
            tested.append(place)
            pvalues.append(rank_pvalues(evidence))
            table[:2, place] = best.statistics[0], pvalue(evidence[0], evidence[1:])
    if not tested:
        raise Unsupported(reason)
    table[2, tested] = np.maximum(step_down(np.array(pvalues)), table[1, tested])
    names = ("statistic", "pvalue", "pvalue_adjusted")
    return {"term": [term.name for term in terms], **dict(zip(names, table.tolist(), strict=True))}


def _testable(study: Study) -> list[int]:
    """The terms that the others do not determine, with two usable cells for each variable."""
    sample, design = study.sample, study.about.compared
    halves = Cells(cells.families(sample.compared_ranks, [2], []))
    usable = study.rows.run(halves.counts(study.basis, study.groups())).usable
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
