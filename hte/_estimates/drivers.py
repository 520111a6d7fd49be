"""Which term the effect varies with, given the others."""

from typing import Any

import numpy as np

from hte._diagnostics.thin import Thinness
from hte._errors import Unsupported
from hte._inference.restrictions import Interactions, Projections, projections
from hte._inference.study import Study
from hte._methods import series
from hte._nuisance.ladder import TOP
from hte._nuisance.models import null_models
from hte._numerics.resampling import broken_ties, step_down, tail_shares


def drivers(study: Study) -> dict[str, Any]:
    """The series test of each term's columns, with the effect free in all the other columns."""
    terms, rows = study.about.compared.terms, study.rows
    if not terms:
        raise Unsupported("there are no covariates to compare over; add some after the bar")
    Thinness.of(study.sample).refuse()
    model: Interactions | Projections
    if study.about.by is None:
        model = Interactions(rows.run(null_models(study.basis, study.propensity, study.basis.both)))
    else:
        model = rows.run(projections(study, None))
    columns = [model.ladder.columns[j] for j in model.columns]
    rung = model.ladder.rungs[model.columns]
    # The ladder's powers and products of a variable go with its simplest term.
    places = sorted(range(len(terms)), key=lambda place: len(terms[place].variables))
    owner = {variable: place for place in reversed(places) for variable in terms[place].variables}
    table = np.full((3, len(terms)), np.nan)
    tested, pvalues, reason = [], [], "no covariate varies within both arms"
    for place in range(len(terms)):
        own = np.array(
            [
                c.term == place if c.rung == 1 else place in map(owner.get, c.variables)
                for c in columns
            ]
        )
        if not own.any():
            continue
        free, rungs = (
            model.columns[~own],
            [model.columns[own & (rung <= r)] for r in range(1, TOP + 1)],
        )
        try:
            rungs = series.testable(study, rungs, any_free=True)
            found = series.verdict(
                study, rows.run(model.departure(free, rungs[-1], study.groups())), rungs
            )
        except Unsupported as why:
            reason = str(why)
            continue
        tested.append(place)
        shares = tail_shares(-found.smallest, tie=0)
        pvalues.append(broken_ties(shares, found.excess))
        table[:2, place] = (
            series.wald(study, model, free, found.tested) or found.statistic,
            shares[0],
        )
    if not tested:
        raise Unsupported(reason)
    table[2, tested] = step_down(np.array(pvalues))
    names = ("statistic", "pvalue", "pvalue_adjusted")
    return {"term": [term.name for term in terms], **dict(zip(names, table.tolist(), strict=True))}
