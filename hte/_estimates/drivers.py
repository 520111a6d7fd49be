"""Which term the effect varies with, given the others."""

from typing import Any

import numpy as np

from hte._errors import Unsupported
from hte._inference.study import Study
from hte._models.restrictions import judge, restrictions
from hte._nuisance.ladder import TOP
from hte._numerics.resampling import broken_ties, step_down, tail_shares


def drivers(study: Study) -> dict[str, Any]:
    """The series test of each term's columns, with the effect free in all the other columns."""
    terms = study.about.compared.terms
    if not terms:
        raise Unsupported("there are no covariates to compare over; add some after the bar")
    model = restrictions(study, None)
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
        rungs = [model.columns[own & (rung <= r)] for r in range(1, TOP + 1)]
        try:
            verdict = judge(study, model, model.columns[~own], rungs)
        except Unsupported as why:
            reason = str(why)
            continue
        tested.append(place)
        shares = tail_shares(-verdict.smallest, tie=0)
        pvalues.append(broken_ties(shares, verdict.excess))
        table[:2, place] = verdict.statistic, shares[0]
    if not tested:
        raise Unsupported(reason)
    table[2, tested] = step_down(np.array(pvalues))
    names = ("statistic", "pvalue", "pvalue_adjusted")
    return {"term": [term.name for term in terms], **dict(zip(names, table.tolist(), strict=True))}
