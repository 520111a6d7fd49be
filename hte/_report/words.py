"""Numbers and lists as a reader would write them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from hte._errors import Dropped

MOST_NAMES = 8
LONGEST_LIST = 90  # characters: two lines of a summary
WITHHELD = "too few units"


def printed_pvalue(value: float, alpha: float = 0.05) -> str:
    """Three decimals; more if rounding would put it on the other side of alpha. Never 0."""
    if math.isnan(value):
        return "n/a"
    if value < 0.001 <= alpha:
        return "<0.001"
    if value < 0.001:
        return "<1e-12" if value < 1e-12 else f"{value:.1e}"
    digits = next((d for d in (3, 4, 5) if (round(value, d) <= alpha) == (value <= alpha)), 6)
    return f"{value:.{digits}f}"


def pvalue_clause(value: float, alpha: float) -> str:
    """Within a sentence, as in "p = 0.017" or "p < 0.001"."""
    shown = printed_pvalue(value, alpha)
    return f"p < {shown[1:]}" if shown[0] == "<" else f"p = {shown}"


def pvalue_cell(value: float, alpha: float) -> str:
    """In a table, with a star if it rejects."""
    return ("* " if value <= alpha else "") + printed_pvalue(value, alpha)


def like(value: float, std_error: float, digits: int = 2) -> str:
    """`value` to the precision that shows so many `digits` of `std_error`."""
    if math.isnan(value):
        return "n/a"
    if not math.isfinite(std_error):  # then three digits of the value itself
        std_error = abs(value) / 10
    size = max(std_error, 1e-9 * abs(value)) or 1.0
    if not 1e-6 < size < 1e12:
        return f"{value:.3e}"
    return f"{value:z,.{max(0, digits - 1 - math.floor(math.log10(size)))}f}"


def ratio(value: float, std_error: float) -> str:
    """Two decimals, or more if the error is under 0.02. It never reads as zero."""
    return like(value, min(0.1, 5 * std_error, 10 * value))


def span(found: Any, std_error: float, digits: int = 2) -> str:
    """The interval of an estimate, or of a row of a table."""
    return ends(found, lambda end: like(end, std_error, digits))


def ends(found: Any, number: Callable[[float], str]) -> str:
    if math.isnan(found.conf_low):
        return WITHHELD
    return f"{number(found.conf_low)} to {number(found.conf_high)}"


def with_interval(found: Any, alpha: float, number: Callable[[float], str] | None = None) -> str:
    """For a sentence. Unless `number` writes them, the digits follow its own standard error."""
    number = number or (lambda value: like(value, found.std_error))
    return f"{number(found.estimate)} ({interval(found, alpha, number)})"


def interval(found: Any, alpha: float, number: Callable[[float], str]) -> str:
    if math.isnan(found.conf_low):
        return f"{WITHHELD} for an interval"
    return f"{percent(1 - alpha)} interval {ends(found, number)}"


def statistic(value: float) -> str:
    return (
        f"{value:z,.2f}" if abs(value) < 1e4 else f"{value:,.0f}" if value < 1e8 else f"{value:.2e}"
    )


def level(value: float) -> str:
    """A value of the outcome: whole numbers in full, others to five digits."""
    return f"{value:,.0f}" if abs(value) >= 1e4 and abs(value) < 1e15 else f"{value:,.5g}"


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def few(names: Sequence[str]) -> str:
    """All of a short list; the start of a long one, and how many follow."""
    if len(names) <= MOST_NAMES:
        return ", ".join(names)
    count = MOST_NAMES - 2
    while count > 2 and len(", ".join(names[:count])) > LONGEST_LIST:
        count -= 1
    return f"{', '.join(names[:count])} and {len(names) - count} more"


def some(names: Sequence[str], word: str = "and") -> str:
    """`few` within a sentence."""
    return joined(names, word) if 0 < len(names) <= MOST_NAMES else few(names)


def dropped(losses: Iterable[Dropped]) -> str:
    """Counts of rows, each with the reason why they were not used."""
    return "; ".join(f"{each.rows:,} {each.why}" for each in losses)


def capitalised(text: str) -> str:
    """Only its first letter changes, since the rest may hold the user's names; "pH" is kept."""
    return text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text


def literal(text: str) -> str:
    """A user's name as part of a phrase that has fields."""
    return text.replace("{", "{{").replace("}", "}}")


def left_out(reasons: Mapping[str, Sequence[str]], opening: str = "Left out:") -> str:
    """What a table or plot lacks, given the labels for each reason."""
    quoted = {why: [f'"{label}"' for label in labels] for why, labels in reasons.items()}
    return " ".join(f"{opening} {few(labels)} ({why})." for why, labels in quoted.items())


def no_estimate(reasons: Mapping[str, Sequence[str]]) -> str:
    """The same for subgroups, since a level keeps its row and its counts."""
    return left_out(reasons, "No estimate for")


def distinct(labels: Iterable[str]) -> list[str]:
    """Labels that differ only in their spaces would print alike, so those spaces are marked."""
    labels = list(labels)
    alike = Counter(" ".join(label.split()) for label in labels)
    return [_spaces_marked(each) if alike[" ".join(each.split())] > 1 else each for each in labels]


def _spaces_marked(label: str) -> str:
    return re.sub(r"[^\S ]|^ | $|(?<= ) ", lambda space: f"\\u{ord(space[0]):04x}", label)


def joined(names: Sequence[str], word: str = "and") -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {word} {names[-1]}"


def quoted(labels: Sequence[str], word: str = "and") -> str:
    """Labels within a sentence: all of a short list, and the start of a long one."""
    shown = [f'"{label}"' for label in labels]
    if len(shown) > MOST_NAMES:
        shown[MOST_NAMES - 2 :] = [f"{len(shown) - MOST_NAMES + 2} more"]
    return joined(shown, word)
