"""Numbers and dates with text among them, and the option that reads them."""

import re

from hte._errors import DataError, listed
from hte._frames.contents import FEW_LEVELS, TIME, Contents, Use
from hte._frames.labels import MISSING_WORDS
from hte._input.formula.names import typed

_FORMATTED = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?\d[\d,.'’\s]*([eE][-+]?\d+)?\s*[-%$€£¥)]?")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    r"([A-Za-z]+,? )?"  # a weekday
    rf"(\d\d?(\d\d)?([-/.]\d\d?[-/.]|[-/. ]?{_MONTH}[-/., ]*)|{_MONTH} \d\d?,? )\d\d(\d\d)?" + TIME
)


def fault(name: str, found: Contents, uses: set[Use]) -> str:
    """Why a column that seems meant as numbers or dates cannot be read so; empty for labels."""
    return _value_labels(name, found) or _bad_dates(name, found) or _bad_numbers(name, found, uses)


def is_measured(found: Contents) -> bool:
    """Whether categories hold more numbers than a scale would."""
    numbers = [level for level in found.numerals if not isinstance(level, str)]
    return "category" in found.kinds and len(numbers) > FEW_LEVELS


def _value_labels(name: str, found: Contents) -> str:
    """One value label on a number makes Stata's and SPSS's readers return categories."""
    if not (is_measured(found) and found.words):
        return ""
    return (
        f"Column {name!r} holds numbers mixed with the value labels {listed(found.words, 3)}. "
        f'If those mean missing, use pd.to_numeric(data[{name!r}], errors="coerce"); for the '
        "numbers under them, read the file with convert_categoricals=False. If these are all "
        f"categories, write C({typed(name)})."
    )


def not_numbers(name: str, found: Contents, uses: set[Use]) -> DataError:
    if not found.words:
        return DataError(f"Column {name!r} mixes numbers with dates. Give it one or the other.")
    # Outside the formula, == would turn a missing value into False.
    remedy = "Recode it first, with .map()."
    if "event" in uses:
        remedy = f"Say which is the event, as in Surv(time, {typed(name)} == {max(found.words)!r})."
    if "outcome" in uses:
        remedy = f"For yes and no, write I({typed(name)} == {max(found.words)!r}) in the formula."
    if "outcome" in uses and len(found.words) > 2:
        remedy += " For a scale, use pd.Categorical(values, [lowest, ..., highest], ordered=True)."
    return DataError(
        f"Column {name!r} must hold numbers, but has {listed(found.words, 3)}. {remedy}"
    )


def _bad_dates(name: str, found: Contents) -> str:
    """Dates that cannot all be read must not turn into a factor, nor be guessed at."""
    unclear = [word for word in found.words if _OTHER_DATE.fullmatch(word.strip())]
    strays = [word for word in found.words if word not in unclear]
    dated = found.dates + sum(found.words[word] for word in unclear)
    odd = found.numbers + sum(found.words[w] for w in strays if not means_missing(w))
    if odd > 0.1 * dated or not (found.dates or len(unclear) > FEW_LEVELS):
        return ""
    remedies = [f"na_values={strays[:4]!r}"] if strays else []
    remedies += [f"parse_dates=[{name!r}]"] + ['date_format="..."'] * bool(unclear)
    shown = listed(strays + unclear, 3) or "plain numbers"
    return (
        f"Column {name!r} holds dates, but some cannot be read without guessing: {shown}. Mend it "
        f"with read_csv(..., {', '.join(remedies)}) or pd.to_datetime(). If these are categories, "
        f"write C({typed(name)})."
    )


def means_missing(word: str) -> bool:
    return word.strip().lower() in MISSING_WORDS


def _bad_numbers(name: str, found: Contents, uses: set[Use]) -> str:
    """Numbers with a few stray marks among them must not turn into a factor."""
    blank = [word for word in found.words if means_missing(word)]
    formatted = [word.strip() for word in found.words if _FORMATTED.fullmatch(word.strip())]
    other = [w for w in found.words if not (means_missing(w) or _FORMATTED.fullmatch(w.strip()))]
    stray = sum(found.words[word] for word in other) + found.dates
    numeric = found.numbers + sum(found.words[w] for w in found.words.keys() - {*blank, *other})
    if numeric == 0 or stray > 0.1 * numeric:
        return ""
    remedies = _read_csv_options(name, formatted)
    if name in other:
        other.remove(name)
        remedies.append(f"data[data[{name!r}] != {name!r}], since the header is repeated")
    if blank or other:
        remedies.insert(0, f"read_csv(..., na_values={(blank + other)[:4]!r}) if they mean missing")
    shown = listed([*blank, *formatted, *other] or found.words, 4) or "dates"
    factor = (
        "" if uses & {"number", "outcome", "event"} else f" For categories, write C({typed(name)})."
    )
    return (
        f"Column {name!r} holds numbers mixed with text such as {shown}. Mend it with "
        f"{', or '.join(remedies) or 'pd.to_numeric()'}.{factor}"
    )


def _read_csv_options(name: str, words: list[str]) -> list[str]:
    """The options under which numbers written as `words` are read."""

    def seen(pattern: str) -> bool:
        return any(re.search(pattern, word) for word in words)

    grouped = seen(r"\d,\d{3}(\D|$)") and not seen(r",(\d\d?|\d{4,})(?![\d,])")
    decimal = seen(r"\d,\d+(?![\d,.])") and not seen(r",\d+[,.]\d")
    dotted = seen(r"\d\.\d{3}[,.]\d")
    marks = {mark for word in words for mark in re.findall(r"\d(['’\s])\d{3}", word)}
    custom = [f"read_csv(..., converters={{{name!r}: f}}), where f(text) gives the number"]
    if seen(r"[−(]|-$"):
        return custom
    if seen(r"[$€£¥%]"):
        if dotted or marks or (decimal and not grouped):
            return custom
        clean = "s.strip('$€£¥% ')" + ".replace(',', '')" * grouped
        return [f"read_csv(..., converters={{{name!r}: lambda s: pd.to_numeric({clean})}})"]
    if dotted:
        return ['read_csv(..., thousands=".", decimal=",")']
    if marks:
        return [f"read_csv(..., thousands={min(marks)!r}" + ', decimal=","' * decimal + ")"]
    options = ['read_csv(..., thousands=",") if the commas mark thousands'] * grouped
    options += ['read_csv(..., decimal=",") if the commas mark decimals'] * decimal
    return options or custom * bool(words)
