"""Decide how to read each column: as numbers, labels or dates."""

import re

from hte._errors import DataError, listed
from hte._formula import engines
from hte._formula.names import typed
from hte._formula.roles import Roles
from hte._frames import malformed
from hte._frames.casts import Kind
from hte._frames.contents import FEW_LEVELS, Contents, Use

_NO_ANSWER = re.compile(
    r"(refused|refusal|do(n['’]?t| not) know|dk|no answer|not applicable|missing|unknown)\b", re.I
)


_BARE: dict[str, Use] = {
    "outcome": "outcome",
    "treatment": "arm",
    "exposure": "arm",
    "cluster": "label",
    "strata": "label",
    "covariate": "either",
}


def uses_of(roles: Roles) -> dict[str, set[Use]]:
    """For each column, what each of its appearances needs it to be."""
    uses: dict[str, set[Use]] = {key: set() for key in roles.used}
    others = [*(("covariate", c) for c in roles.factors), *(("strata", c) for c in roles.strata)]
    for role, code in [*roles.single.items(), *others]:
        call = engines.unwrap_factor(code)
        inner = call[0] if call else code
        use: Use = "either"
        if inner in uses:
            use = "label" if call else _BARE.get(role, "number")
        elif ".cat." in inner:
            use = "coded"
        elif re.search(r"""['"]|\.(dt|str)\.""", inner):
            use = "stored"
        for key in roles.names.used(code):
            uses[key].add(use)
    return uses


def decide(name: str, found: Contents, uses: set[Use], notes: list[str]) -> Kind:
    """How to read a column, given how the formula uses it."""
    if odd := found.kinds & {"list", "complex number"}:
        raise DataError(f"Column {name!r} holds a {odd.pop()} in each row. Give it plain values.")
    if "category" in found.kinds and (kind := _categories(name, found, uses, notes)):
        return kind
    if uses == {"label"}:
        return "id"
    if found.kinds <= {"number", "category"}:
        return "number"
    if "stored" in uses or "coded" in uses:
        if uses <= {"stored", "coded", "label"}:
            return "label"
        if not found.words:
            raise DataError(
                f"The formula uses {name!r} both as a number and as text or a date. Compute one "
                "of those terms as a column first."
            )
    if found.dates and not (found.numbers or found.words):
        if "arm" in uses and "text" in found.kinds:
            return "label"
        kind = "duration" if "duration" in found.kinds else "date"
        stored = " stored as text" if "text" in found.kinds else ""
        notes.append(f"{name} holds {kind}s{stored}; it is used as elapsed time, in days.")
        return kind
    if not (found.words or found.dates):
        notes.append(f"{name} holds numbers stored as text or objects; they were read as numbers.")
        return "number"
    # Arms may be called "$10" and "$20".
    named_arms = uses == {"arm"} and not found.numbers and len(found.words) <= FEW_LEVELS
    if "stored" not in uses and not named_arms:
        malformed.refuse_dates(name, found)
        malformed.refuse_numbers(name, found, uses)
    if uses & {"number", "outcome"}:
        raise malformed.not_numbers(name, found, uses)
    return "label"


def _categories(name: str, found: Contents, uses: set[Use], notes: list[str]) -> Kind | None:
    """How to read a categorical column, or None to go by its values."""
    dtype, agreed = found.declared[0], len(found.declared) == 1
    labels: Kind = "label" if agreed else "uncoded"
    if uses == {"label"}:
        return labels
    if not agreed and (dtype.ordered or "coded" in uses):
        raise DataError(
            f"The categories of {name!r} differ between Dask partitions, and so would their codes "
            f"and order. Give them one list first, with data.categorize([{name!r}]) or "
            "astype(pd.CategoricalDtype([...]))."
        )
    # One value label on a number makes Stata's and SPSS's readers return categories.
    measured = len(found.numeric_levels) > FEW_LEVELS and uses & {"either", "number", "outcome"}
    if measured and found.words:
        raise DataError(
            f"Column {name!r} holds numbers mixed with the value labels {listed(found.words, 3)}. "
            f'If those mean missing, use pd.to_numeric(data[{name!r}], errors="coerce"); for the '
            "numbers under them, read the file with convert_categoricals=False. If these are all "
            f"categories, write C({typed(name)})."
        )
    if "outcome" in uses and dtype.ordered and found.words:
        if off := [
            w for w in found.words if malformed.means_missing(w) or _NO_ANSWER.match(w.strip())
        ]:
            raise DataError(
                f"The ordered outcome {name!r} has the level {listed(off)}, which has no place on "
                f"a scale. Make it missing, with data[{name!r}].cat.remove_categories({off!r}); "
                "or, if it does belong, use .cat.codes as the outcome."
            )
        ladder = [f"{level} = {code}" for code, level in enumerate(dtype.categories)]
        shown = ladder if len(ladder) <= 7 else [*ladder[:3], "...", ladder[-1]]
        notes.append(
            f"{name} is ordered: distributions use its order, and means use its codes "
            f"({', '.join(shown)}), as if the steps were equal."
        )
        return "ordinal"
    if uses & {"number", "outcome"}:
        return None
    if measured and dtype.ordered and "coded" not in uses:
        notes.append(
            f"{name} holds numbers stored as ordered categories, as value labels leave them; they "
            f"were read as numbers. Write C({typed(name)}) for a factor."
        )
        return "number"
    if measured:
        notes.append(
            f"{name} holds numbers stored as categories; each is a level of its own. If they "
            "measure something, convert them with astype(float)."
        )
    return labels
