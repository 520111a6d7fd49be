"""The columns of a formula, as a reader would name them."""

import re

from hte._input.sample import Sample
from hte._input.terms.spec import Term, TermList


def of_columns(design: TermList, sample: Sample) -> dict[str, list[str]]:
    """Each column's name, and its kind.

    The kind is "number" or "contrast", or empty for a column whose slope means little by itself,
    such as one of a spline's or one that also enters an interaction.
    """
    columns, found = iter(design.columns), []
    for term in design.terms:
        names = [next(columns) for _ in term.rows]
        shared = [t for t in design.terms if set(t.variables) & set(term.variables)]
        plain = len(term.variables) == 1 and len(shared) == 1
        found += _plain(term, names, sample) if plain else [(name, "") for name in names]
    return {"printed": [name for name, _ in found], "kind": [kind for _, kind in found]}


def _plain(term: Term, names: list[str], sample: Sample) -> list[tuple[str, str]]:
    (variable,) = term.variables
    if variable.levels is not None:
        dummies = [re.search(r"\[T\.(.*)\]$", name, re.DOTALL) for name in names]
        levels = [dummy[1] for dummy in dummies if dummy]
        reference = [level for level in variable.levels if level not in levels]
        if len(levels) == len(names) and len(reference) == 1:
            return [(f"{variable.name} = {each} vs {reference[0]}", "contrast") for each in levels]
    elif names[0] == variable.name and len(names) == 1 + variable.gaps:
        own = (f"{variable.name} (days)" if variable.date else variable.name, "number")
        if not variable.date and sample.x_binary[variable.row]:
            own = (f"{variable.name} = 1 vs 0", "contrast")
        return [own, *((f"{name} vs not", "contrast") for name in names[1:])]
    return [(name, "") for name in names]
