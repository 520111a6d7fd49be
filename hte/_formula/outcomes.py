"""``math + reading ~ ...`` stands for one formula for each outcome."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from hte import _limits
from hte._errors import FormulaError
from hte._formula import roles
from hte._formula.roles import Roles
from hte._formula.split import cut, split


def read(formula: str, columns: Sequence[str], *settings: Any) -> list[Roles]:
    """Each outcome's roles, as `roles.read` gives them, but that ``.`` stands for no outcome."""
    formulas = _each(formula, columns)
    every = cut(formula, {"~"})[0] if len(formulas) > 1 else None
    alone = [roles.read(own, columns, *settings, outcomes=every) for own in formulas]
    if len(alone) == 1:
        return alone
    apart = {
        each.names.columns[key]
        for each in alone
        for key in each.names.used(f"{each.single['outcome']} {each.single.get('event', '')}")
    }
    return [roles.read(own, columns, *settings, apart=apart) for own in formulas]


def _each(formula: str, columns: Collection[str]) -> list[str]:
    """The formulas with one outcome each. One with a mistake in its shape is left to `split`."""
    sides = cut(formula, {"~"}) if isinstance(formula, str) else []
    if len(sides) != 2 or sides[0] in columns or len(outcomes := cut(sides[0], {"+"})) == 1:
        return [formula]
    if "" in outcomes:
        raise FormulaError(f"An outcome is missing beside a + in {sides[0]!r}.")
    if len(outcomes) > _limits.RESULTS:
        raise FormulaError(
            f"The formula has {len(outcomes):,} outcomes; the limit is {_limits.RESULTS}. Combine "
            "related ones into an index, or test them in groups."
        )
    if repeated := [outcome for outcome, count in Counter(outcomes).items() if count > 1]:
        raise FormulaError(f"The outcome {repeated[0]!r} is written twice. Name each once.")
    if any(len(cut(text, set("-*/:^|"))) > 1 for text in outcomes if text not in columns):
        split(formula, columns)  # refuses the arithmetic, and quotes all of it
    return [f"{outcome} ~ {sides[1]}" for outcome in outcomes]
