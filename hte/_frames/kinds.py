"""Decide how to read each column: as numbers, labels or dates."""

import re
from dataclasses import dataclass, field

from hte._errors import DataError, listed
from hte._frames import casts, malformed
from hte._frames.casts import Kind
from hte._frames.contents import FEW_LEVELS, Contents, Use
from hte._input.formula import engines
from hte._input.formula.names import typed
from hte._input.formula.roles import Roles

_NO_ANSWER = re.compile(
    r"\b(refus(ed?|al)|declined? to|(prefer|rather) not|do(n['’]?t| not) (know|wish|want)|dk"
    r"|no (answer|response|reply)|not (applicable|answered|asked|stated|reported|ascertained)"
    r"|does(n['’]?t| not) apply|inapplicable|skipped)\b|^(missing|unknown|declined$)",
    re.I,
)
# These may be a scale's midpoint, but not its end.
_NO_OPINION = re.compile(
    r"(not sure|unsure|undecided|no opinion|can['’]?(no)?t (say|choose)|other)$", re.I
)

_ALONE: dict[str, Use] = {
    "outcome": "outcome",
    "event": "event",
    "treatment": "arm",
    "exposure": "arm",
    "cluster": "label",
    "strata": "label",
    "covariate": "either",
}


@dataclass(frozen=True)
class Reading:
    """How a column is read in each place where it can stand."""

    alone: Kind  # as a term by itself
    labels: Kind  # as a cluster or stratum, inside C(), and in a term's Python
    number: Kind | None = None  # in a term's Python that needs a number; None if it is none
    note: str = field(default="", compare=False)  # to be said if it is read as `number`
    fault: str = field(default="", compare=False)  # the likely cause, if a term fails on it


def uses_of(roles: Roles) -> dict[str, set[Use]]:
    """For each column, what each of its appearances needs it to be."""
    uses: dict[str, set[Use]] = {key: set() for key in roles.used}
    for role, code in roles.codes:
        call = engines.unwrap_factor(code)
        alone = "label" if call else _ALONE.get(role, "number")
        for key in roles.names.used(code):
            uses[key].add(alone if key == (call[0] if call else code) else "term")
    return uses


def decide(name: str, found: Contents, uses: set[Use], notes: list[str]) -> Reading:
    """How to read a column, given what it holds and how the formula uses it."""
    if odd := found.kinds & {"list", "complex number"}:
        raise DataError(f"Column {name!r} holds a {odd.pop()} in each row. Give it plain values.")
    labels: Kind = "uncoded" if len(found.declared) > 1 else "label"
    if len(found.types) > 1:
        labels = "mixed"
    number, note = (None, "") if uses == {"label"} else _as_number(name, found)
    fault = "" if number else malformed.fault(name, found, uses)
    if labels == "uncoded" and uses != {"label"}:
        differ = (
            f"The categories of {name!r} differ between Dask partitions, and so would their codes "
            f"and order. Give them one list first, with data.categorize([{name!r}]) or "
            "astype(pd.CategoricalDtype([...]))."
        )
        if found.declared[0].ordered:
            raise DataError(differ)
    else:
        differ = ""
    alone = number
    if uses - {"label", "term"}:
        alone = _alone(name, found, uses, number, fault, notes)
        notes += [note] if note and alone == number else []
    if labels == "mixed" and ("label" in uses or alone is None):
        notes.append(
            f"{name} holds both numbers and text, as read_csv can leave in a long column. Text "
            "that spells a number, such as '7', was taken for that number. To keep each label as "
            f"it was written, use read_csv(..., dtype={{{name!r}: str}})."
        )
    return Reading(alone or labels, labels, number, note, differ or fault)


def _as_number(name: str, found: Contents) -> tuple[Kind | None, str]:
    if found.kinds <= {"number", "category"}:
        return "number", ""
    if found.words or (found.dates and found.numbers):
        return None, ""
    if found.numbers:
        return (
            "number",
            f"{name} holds numbers stored as text or objects; they were read as numbers.",
        )
    kind: Kind = "duration" if "duration" in found.kinds else "date"
    stored = " stored as text" if "text" in found.kinds else ""
    return kind, f"{name} holds {kind}s{stored}; it is used as elapsed time, in days."


def _alone(
    name: str, found: Contents, uses: set[Use], number: Kind | None, fault: str, notes: list[str]
) -> Kind | None:
    """How to read a column that is a term by itself; None for labels."""
    needs_number = bool(uses & {"number", "outcome", "event"})
    if found.declared:
        dtype, measured = found.declared[0], malformed.is_measured(found)
        if measured and fault and (needs_number or "either" in uses):
            raise DataError(fault)
        if "outcome" in uses and dtype.ordered and (found.words or casts.out_of_order(dtype)):
            notes.append(_scale(name, found))
            return "ordinal"
        if measured and "either" in uses and not needs_number:
            notes.append(
                f"{name} holds numbers stored as ordered categories, as value labels leave them; "
                f"they were read as numbers. Write C({typed(name)}) for a factor."
                if dtype.ordered
                else f"{name} holds numbers stored as categories; each is a level of its own. If "
                "they measure something, convert them with astype(float)."
            )
            return number if dtype.ordered else None
        if not needs_number:
            return None
    if number is None:
        # Arms may be called "$10" and "$20".
        named_arms = (
            uses <= {"arm", "term"} and not found.numbers and len(found.words) <= FEW_LEVELS
        )
        if fault and not named_arms:
            raise DataError(fault)
        if needs_number:
            raise malformed.not_numbers(name, found, uses)
    elif "text" in found.kinds and not needs_number:
        few = len(found.numerals) <= FEW_LEVELS or bool(uses & {"label", "arm"})
        if (found.dates and "arm" in uses) or (few and _are_codes(found)):
            return None
    return number


def _are_codes(found: Contents) -> bool:
    """Whether different texts, such as "1.1" and "1.10", would become one number."""
    texts = {text.strip().removesuffix(".0") for text in found.numerals if isinstance(text, str)}
    return len(set(map(casts.number, texts))) < len(texts)


def _scale(name: str, found: Contents) -> str:
    """The note on an ordered outcome, once it is known that each level has a place on it."""
    levels = found.declared[0].categories
    off = [w for w in found.words if malformed.means_missing(w) or _NO_ANSWER.search(w.strip())]
    rest = [str(level) for level in levels if str(level) not in off]
    off += [
        w for w in rest[:1] + rest[1:][-1:] if w in found.words and _NO_OPINION.match(w.strip())
    ]
    if off:
        raise DataError(
            f"The ordered outcome {name!r} has the level {listed(off)}, which has no place on "
            f"a scale. Make it missing, with data[{name!r}].cat.remove_categories({off!r}); "
            "or, if it does belong, use .cat.codes as the outcome."
        )
    ladder = [f"{level} = {code}" for code, level in enumerate(levels)]
    shown = ladder if len(ladder) <= 7 else [*ladder[:3], "...", ladder[-1]]
    return (
        f"{name} is ordered: distributions use its order, and means use its codes "
        f"({', '.join(shown)}), as if the steps were equal."
    )
