"""The words that are printed for a column, a term as written, a level, or a group of rows.

Results keep raw names, and so do their DataFrames. Text and plots ask `Labels` as they are made.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hte._errors import HTEError, Note, listed, nearest
from hte._input.frames.columns import plain

# A variable, a relation and a value, as in ("age", "≤", "30"). A range has no relation.
Condition = Sequence[str]
EVERYONE = "everyone"

_CALL = re.compile(r"([\w.]+)\((.*)\)", re.DOTALL)
_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
_COMPARISON = re.compile(r"[=!]=|[<>≤≥]|\.(isin|between|isna|notna)\(")
_OPERATORS = {"==": " = ", "!=": " ≠ ", "<=": " ≤ ", ">=": " ≥ ", "&": " and ", "|": " or "}
_OPERATORS |= {"<": " < ", ">": " > ", "**": "^", "~": "not "}
# Where a pandas frame's `attrs` hold labels: as `read_spss` leaves them, and under Stata's name.
_OF_COLUMNS, _OF_LEVELS = ("column_names_to_labels", "variable_labels"), "variable_value_labels"


@dataclass(frozen=True)
class Labels:
    """The user's words, under the keys that `_term_key` and `_level_key` make."""

    terms: dict[str, str] = field(default_factory=dict)
    levels: dict[tuple[str, str], str] = field(default_factory=dict)
    columns: tuple[str, ...] = ()  # those in use whose names could be taken for code

    def given(self, term: str) -> str | None:
        """The label of a column or a term, if it has one."""
        return self.terms.get(term) or self.terms.get(self._key(term))

    def name(self, term: str) -> str:
        """A term's label; or else the term without its code, and with its columns' labels."""
        if label := self.given(term):
            return label
        if term in self.columns:
            return term
        if (column := self._factor(term)) != term:
            return self.name(column)
        call = _CALL.fullmatch(term)
        if call and call[1] == "I" and _balanced(call[2]):
            return self._in_words(call[2])
        return self._in_words(term) if call or ":" in term or self.is_condition(term) else term

    def is_condition(self, term: str) -> bool:
        """Whether `name` gives a statement, such as "age > 30", and not a noun."""
        if self.given(term) or term in self.columns:
            return False
        call = _CALL.fullmatch(term)
        inside = call[2] if call and call[1] in ("I", "C") else term
        for column in self.columns:
            inside = inside.replace(column, "x")
        sums = re.search(r"\)\s*[-+*/]|[-+*/]\s*\(|\b(where|select|if)\b", inside)
        return bool(_COMPARISON.search(re.sub(_QUOTED, "", inside))) and not sums

    def given_level(self, term: str, value: Any) -> str | None:
        names = (term, self._key(term), self._factor(term))
        found = (self.levels.get((name, _level_key(value))) for name in names)
        return next(filter(None, found), None)

    def level(self, term: str, value: Any) -> str:
        """One level's words, or those of several that were pooled into an arm."""
        pooled = (self.given_level(term, each) or each for each in str(value).split(" or "))
        return self.given_level(term, value) or " or ".join(pooled)

    def condition(self, variable: str, relation: str, value: str, named: bool = True) -> str:
        """As in "age ≤ 30". Unless `named`, as it reads under the variable's own heading."""
        truth = {"0": False, "1": True}.get(_level_key(value)) if relation == "=" else None
        stated = truth is not None and self.is_condition(variable)
        if stated and not self.given_level(variable, value):
            if not named:
                return "yes" if truth else "no"
            return self.name(variable) if truth else f"not ({self.name(variable)})"
        if relation == "=":
            value, relation = self.level(variable, value), relation * named
        return " ".join(filter(None, [self.name(variable) * named, relation, value]))

    def group(self, conditions: Sequence[Condition], named: bool = True) -> str:
        """The rows that meet all the `conditions`."""
        each = [
            self.condition(name, relation, value, named) for name, relation, value in conditions
        ]
        return (" and " if named else ", ").join(each) or EVERYONE

    def contrast(self, variable: str, level: str, reference: str) -> str:
        """As in "sex = female vs male"."""
        second = self.condition(variable, "=", reference, named=False)
        stated = self.is_condition(variable) and not self.given_level(variable, reference)
        return f"{self.condition(variable, '=', level)} vs {'not' if stated else second}"

    def within(self, text: str) -> str:
        """A term, or some columns' names as in "age 3, sex 1", with their labels."""
        if _CALL.fullmatch(text) or self.given(text):
            return self.name(text)
        return re.sub(self._names(), lambda found: self.name(found[0]), text)

    def _key(self, term: str) -> str:
        return term if term in self.columns else _term_key(term)

    def _factor(self, term: str) -> str:
        """The x of C(x) or of C(x, Treatment(2)); any other term as it is."""
        call = _CALL.fullmatch(term)
        if term in self.columns or not (call and call[1] == "C" and _balanced(call[2])):
            return term
        ends = (found.start() for found in re.finditer(",|$", call[2]))
        return next(call[2][:end] for end in ends if _balanced(call[2][:end])).strip()

    def _names(self) -> str:
        """A pattern for any whole name that has a label, or that must be left as it is."""
        names = sorted({*self.terms, *self.columns, *(name for name, _ in self.levels)}, key=len)
        return rf"(?<![\w.])(?:{'|'.join(map(re.escape, names[::-1])) or '(?!)'})(?![\w(])"

    def _in_words(self, code: str) -> str:
        """Python's operators as a reader writes them, and labels in place of names and levels."""
        operators = "|".join(map(re.escape, _OPERATORS))
        pieces = (
            rf"(?P<name>{self._names()})(?:\s*(?P<is>[=!]=)\s*(?P<level>{_QUOTED}|-?\w[\w.]*))?"
            rf"|(?P<text>{_QUOTED})|\s*(?P<operator>{operators})\s*|(?P<isin>\.isin(?=\())"
            r"|(?<![\w.])(?:np|numpy|math)\.|(?<![\w.])[IC](?=\()"
        )

        def worded(found: re.Match[str]) -> str:
            if name := found["name"]:
                if not found["is"]:
                    return self.given(name) or name
                level = self.level(name, found["level"].strip("'\""))
                return f"{self.given(name) or name}{_OPERATORS[found['is']]}{level}"
            if found["text"]:
                return found["text"][1:-1]
            return " in " if found["isin"] else _OPERATORS.get(found["operator"], "")

        return re.sub(r"\(\[([^][]*)\]\)", r"(\1)", re.sub(pieces, worded, code)).strip()


def _balanced(code: str) -> bool:
    depth = 0
    for char in re.sub(_QUOTED, "", code):
        depth += (char in "([") - (char in ")]")
        if depth < 0:
            return False
    return depth == 0


def _term_key(term: str) -> str:
    """Spaces, backticks and the kind of quotes do not tell two terms apart."""
    return re.sub(r"[\s`]", "", term).replace('"', "'")


def _level_key(value: Any) -> str:
    """1, 1.0, True and "1" are one level."""
    text = str(plain(value))
    return {"True": "1", "False": "0"}.get(text) or re.sub(r"^(-?\d+)\.0$", r"\1", text)


def read_labels(
    given: Any, data: Any, columns: Collection[str], used: Collection[str], written: str
) -> tuple[Labels, list[Note]]:
    """The ``labels=`` of a call, over any that the data carry, and a warning of any left over.

    A label may be for any of the data's `columns`, so that one codebook serves every call; only
    those of the columns `used` are kept. Any other should be for a term `written` in the call.
    """
    if hasattr(given, "to_dict") and getattr(given, "ndim", 0) == 1:  # a Series
        given = given.to_dict()
    if not (given is None or given is False or isinstance(given, Mapping)):
        raise HTEError(
            'labels= takes a dict, such as {"bwt": "Birth weight", ("race", 1): "white"}; got a '
            f"{type(given).__name__}."
        )
    own = {} if given is False else dict(_carried_by(data, used))
    terms: dict[str, str] = {}
    levels: dict[tuple[str, str], str] = {}
    unknown: dict[str, None] = {}
    for key, label in [*own.items(), *(given or {}).items()]:
        name, *level = _checked(key, label)
        if name not in columns and name.strip("`") in columns:
            name = name.strip("`")
        if name in columns:
            if name not in used:
                continue
        elif re.search(r"[(:<>=]", name) and _term_key(name) in _term_key(written):
            name = _term_key(name)
        else:
            unknown[name] = None
            continue
        if level:
            levels[name, _level_key(level[0])] = label
        else:
            terms[name] = label
    _check_distinct(levels)
    # Two columns with one label would pass for one variable.
    shared = Counter(label for name, label in terms.items() if name in columns)
    terms |= {
        k: f"{label} ({k})" for k, label in terms.items() if k in columns and shared[label] > 1
    }
    code_like = tuple(name for name in used if not name.replace(".", "_").isidentifier())
    warnings = [
        Note(
            "labels",
            f"labels= was not used for {listed(unknown)}: there is no such column, and no term "
            f"written so.{nearest(name, columns)}",
        )
        for name in list(unknown)[:1]
    ]
    return Labels(terms, levels, code_like), warnings


def _checked(key: Any, label: Any) -> tuple[Any, ...]:
    """The name in a key, and then its level if it has one."""
    name, *level = key if isinstance(key, tuple) and len(key) == 2 else [key]
    if isinstance(label, Mapping) and not level and label:
        value, word = next(iter(label.items()))
        raise HTEError(
            f"labels= has a dict for {name!r}. Give each level a key of its own, as in "
            f"{{({name!r}, {value!r}): {word!r}}}."
        )
    if not (isinstance(label, str) and label.strip()):
        raise HTEError(f"labels= needs some text for {key!r}; got {label!r:.60}.")
    return str(name), *level


def _check_distinct(levels: Mapping[tuple[str, str], str]) -> None:
    counts = Counter((name, label) for (name, _), label in levels.items())
    for (name, label), count in counts.items():
        if count > 1:
            raise HTEError(
                f"labels= calls {count} levels of {name!r} {label!r}, so their rows would print "
                "alike. Give each its own label; to pool them, recode the column."
            )


def _carried_by(data: Any, used: Collection[str]) -> Iterator[tuple[Any, str]]:
    """The labels in a frame's ``attrs``. One that is blank, or is shared, tells nothing apart."""

    def usable(labels: Any) -> dict[Any, str]:
        items = labels.items() if isinstance(labels, Mapping) else ()
        texts = {key: text for key, text in items if isinstance(text, str) and text.strip()}
        counts = Counter(texts.values())
        return {key: text for key, text in texts.items() if counts[text] == 1}

    attrs = getattr(data, "attrs", None)
    if not isinstance(attrs, dict):
        return
    for key in _OF_COLUMNS:
        yield from ((name, text) for name, text in usable(attrs.get(key)).items() if name in used)
    if isinstance(by_column := attrs.get(_OF_LEVELS), Mapping):
        for name in used:
            yield from (((name, at), text) for at, text in usable(by_column.get(name)).items())
