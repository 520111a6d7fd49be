"""Resolve every name in a formula to a column, a transform or a value of the caller's.

Columns and the caller's values are replaced by plain aliases. The engines then never meet a
backtick, a dot or a column called ``C``, and the columns in use are known before any row is read.
A name that cannot be resolved is refused with its likely cause: a slip of the pen, a habit from
R or Stata, or a file that was read wrongly.
"""

import builtins
import keyword
import re
from collections import ChainMap, Counter
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError, FormulaError, listed, nearest
from hte._input.formula.syntax import QUOTED

_WORD = re.compile(
    rf"""\bQ\(\s*(?P<q>"[^"]*"|'[^']*')\s*\)|{QUOTED}|\d[\w.]*|\.\d+"""
    r"|(?P<name>[^\W\d]\w*(?:\.\w+)*)|.",
    re.DOTALL,
)
_POWER = re.compile(r"(?:\*\*|\^)\s*(\d+)")
_ALIAS = re.compile(r"_hte\d+_")

_ENCODINGS = ("utf-8", "cp1252", "latin-1", "mac-roman", "cp850")

_WRAP = " Attributes and chained methods are Python, so wrap the whole term in I()."
_FROM_R = {"factor": "C(x)", "as.factor": "C(x)", "ns": "cr(x, df=4)", "s": "bs(x, df=4)"}
_FROM_R |= {"pspline": "bs(x, df=4)", "rcs": "cr(x, df=4)"}
# The terms of R's survival package that are roles here.
_NOT_TERMS = {
    "strata": 'pass strata="x"',
    "cluster": "end it with || x",
    "frailty": "end it with || x",
}


class Names:
    """The aliases of one analysis. `indexed` names the levels of the data's index."""

    def __init__(
        self,
        columns: Sequence[str],
        scope: Mapping[str, Any],
        transforms: Mapping[str, Any],
        indexed: Sequence[str] = (),
    ) -> None:
        self._indexed = indexed
        self._counts = Counter(columns)
        self._scope = scope
        self._transforms = transforms
        self._aliases: dict[tuple[str, str], str] = {}
        self.shown: dict[str, str] = {}
        self.columns: dict[str, str] = {}
        self.values: dict[str, Any] = {}
        self.notes: list[str] = []

    def alias(self, kind: str, text: str) -> str:
        """The alias of a column, a value or whatever `kind` of thing a design adds."""
        alias = self._aliases.setdefault((kind, text), f"_hte{len(self._aliases)}_")
        self.shown[alias] = text
        return alias

    def is_column(self, name: str) -> bool:
        return name in self._counts

    def is_function(self, name: str) -> bool:
        """Whether the caller has a function of this name."""
        return callable(self._scope.get(name))

    def column(self, name: str) -> str:
        """The alias of a column that must exist exactly once."""
        if name not in self._counts:
            raise self._unknown(name)
        if self._counts[name] > 1:
            raise DataError(
                f"The data have {self._counts[name]} columns called {name!r}. Rename them, or "
                "keep the first with data.loc[:, ~data.columns.duplicated()]."
            )
        alias = self.alias("column", name)
        self.columns[alias] = name
        return alias

    def translate(self, text: str, others: Sequence[str] | None = None) -> str:
        """`text` with aliases for its names; `others` are the columns that ``.`` stands for."""
        if text in self._counts and text not in ("1", "."):
            return self.column(text)
        if re.search(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(", text):
            raise FormulaError(
                f"{text!r} looks for missing values, but rows that have any are dropped before a "
                'term is computed. Fill or flag them in the data, or pass missing="keep" and name '
                "the plain column."
            )
        out: list[str] = []
        calls: list[bool] = []  # for each open bracket, whether Python code is inside it
        for match in _WORD.finditer(text):
            token, rest = match.group(), text[match.end() :].lstrip()
            before = text[: match.start()].rstrip()[-1:]
            in_code = any(calls)
            if match["q"] or token[0] == "`":
                token = self.column((match["q"] or token)[1:-1])
            elif match["name"] and not (in_code and before == "."):
                token = self._resolve(token, rest, in_code, text)
            elif token == "." and not in_code:
                if before in (")", "]", "`"):
                    raise FormulaError(f"Cannot read {text[:200]!r}.{_WRAP}")
                if others is None:
                    raise FormulaError("`.` stands only among the covariates, after the bar.")
                token = f"({' + '.join(map(self.column, others)) or '1'})"
            elif token in "([{":
                calls.append(token != "(" or before.isalnum() or before == "_")
                token = "I(" if token == "{" and not in_code else token
            elif token in ")]}":
                calls.pop()
                token = ")" if token == "}" and not any(calls) else token
            elif token[0].isdigit() and not in_code and not token.isdigit():
                token = self.column(token)
            if token in self.columns and not in_code and (power := _POWER.match(rest)):
                self._note_power(typed(self.columns[token]), power)
            out.append(token)
        return "".join(out)

    def _note_power(self, name: str, power: re.Match[str]) -> None:
        self.notes.append(
            f"In a formula, {name}{power[0]} crosses {name} with itself, which is just {name}. "
            f"For the power, write I({name}**{power[1]})."
        )

    def restore(self, code: str) -> str:
        return restore(code, self.shown)

    def used(self, code: str) -> list[str]:
        """The aliases of the columns that `code` reads."""
        return [alias for alias in aliases(code) if alias in self.columns]

    def _resolve(self, word: str, rest: str, in_code: bool, text: str) -> str:
        """What stands for `word`: a column first, then a value of the caller's, then a transform.

        `rest` is the text after it, and `in_code` says whether it is inside a call's brackets.
        """
        called = rest.startswith("(")
        if in_code and re.match(r"=(?!=)", rest):
            return word  # a keyword argument
        pieces = word.split(".")
        # A dotted word is its longest prefix that names a column, then attributes.
        for length in range(len(pieces) - called, 0, -1):
            name = ".".join(pieces[:length])
            if name in self._counts and (in_code or called or name == word):
                return ".".join([self.column(name), *pieces[length:]])
        if not (in_code or called):
            raise self._unknown(word, text)
        head = pieces[0]
        if head in self._scope and not self._hides_transform(head, called and head == word):
            return ".".join([self._value(head), *pieces[1:]])
        known = head in self._transforms or hasattr(builtins, head) or keyword.iskeyword(word)
        if known or re.search(r"\b(lambda|for)\b", text):
            return word
        if called:
            hint = _function_advice(word) or (
                f"{nearest(word, self._transforms)} Define or import it in the function that "
                "calls hte_test."
            )
            raise FormulaError(f"There is no function called {word!r}.{hint}")
        raise FormulaError(
            f"{self._unknown(word, text)} Nor is a variable {head!r} visible where hte_test was "
            "called. If it is a constant defined elsewhere, as under a pool's map(), write its "
            "value into the formula with an f-string."
        )

    def _hides_transform(self, name: str, called: bool) -> bool:
        """Whether the caller's `name` is an accident, such as ``scale = 2`` or ``math.log``."""
        if not called or name not in self._transforms:
            return False
        value = self._scope[name]
        module = (getattr(value, "__module__", None) or "").partition(".")[0]
        return name in ("C", "I") or not callable(value) or module in ("math", "patsy", "formulaic")

    def _value(self, name: str) -> str:
        value = self._scope[name]
        if isinstance(value, pd.Series | pd.DataFrame):
            raise FormulaError(
                f"{name!r} is a {type(value).__name__} outside the data, so its rows cannot be "
                "matched to the sample. Make it a column of the data and name that column."
            )
        alias = self.alias("value", name)
        # A collection is copied, so that predictions do not change when the caller's does.
        collection = isinstance(value, list | dict | set | np.ndarray)
        self.values[alias] = copy(value) if collection else value
        return alias

    def check_values(self, n_rows: int) -> None:
        """Refuse a vector of the caller's that holds one value a row."""
        for alias, value in self.values.items():
            shape = (
                (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
            )
            if isinstance(shape, tuple) and shape[:1] == (n_rows,):
                raise FormulaError(
                    f"{self.shown[alias]!r} holds a value for each row but is outside the data. "
                    "Make it a column of the data and name that column."
                )

    def _unknown(self, name: str, text: str = "") -> FormulaError:
        spaced = [c for c in self._counts if name in c and c != name and c in text]
        if spaced:
            hint = f" Put backticks around a name with spaces or symbols: `{spaced[0]}`."
        elif name in self._indexed:
            hint = " It is in the index, which is ignored: pass data.reset_index()."
        else:
            hint = _dotted_advice(name, self._counts) or _why_absent(name, list(self._counts))
        return FormulaError(f"The data have no column {name!r}.{hint}")


def restore(code: str, shown: Mapping[str, str]) -> str:
    """`code` in the user's own names."""
    return _ALIAS.sub(lambda match: shown.get(match.group(), match.group()), code)


def aliases(code: str) -> list[str]:
    """The aliases in `code`, each once."""
    return list(dict.fromkeys(_ALIAS.findall(code)))


def typed(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def visible_from(frame: FrameType) -> Mapping[str, Any]:
    """The locals of `frame` and of the running functions written around it, then its globals.

    Python hands a comprehension or a lambda only the outer variables that its own code names, and
    a name inside a formula is not among them.
    """
    while frame.f_back and frame.f_globals.get("__name__") == "hte._power":  # it calls for the user
        frame = frame.f_back
    while frame.f_back and frame.f_code.co_name == "pipe" and _in_a_frame_library(frame):
        frame = frame.f_back
    layers, code, outer = [frame.f_locals], frame.f_code, frame.f_back
    while outer is not None and "<" in code.co_qualname and code.co_name != "<module>":
        if any(constant is code for constant in outer.f_code.co_consts):
            layers.append(outer.f_locals)
            code = outer.f_code
        outer = outer.f_back
    return ChainMap(*layers, frame.f_globals)


def _in_a_frame_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in ("pandas", "polars", "dask")


# Why a name is not there


def _function_advice(name: str) -> str:
    """A sentence, after a space, on what stands for an R function; empty for any other."""
    if name == "Surv":
        return " Surv(time, event) can only be the whole outcome, before the ~."
    if name in _NOT_TERMS:
        return f" Take R's {name}(x) out of the formula, and {_NOT_TERMS[name]}."
    if name.lower() == "dose":
        return " Dose(x), with a capital, can only be the whole treatment, between the ~ and the |."
    if name in ("cbind", "c"):
        return " Several outcomes are joined by +, as in 'math + reading ~ treat'."
    return f" R's {name}() is written {_FROM_R[name]} here." if name in _FROM_R else ""


def _dotted_advice(word: str, columns: Collection[str]) -> str:
    """A sentence, after a space, on a dotted word that is no column but holds one."""
    head, _, tail = word.partition(".")
    if head in ("i", "c") and tail in columns:
        meant = f"C({tail})" if head == "i" else tail
        return f" Stata's {word} is written {meant} here, and its # is written with a colon."
    return _WRAP if head in columns and hasattr(pd.Series, tail.partition(".")[0]) else ""


def _why_absent(name: str, columns: Sequence[str]) -> str:
    """Sentences, each after a space, on why `columns` lack `name`."""
    if cause := _wrong_split(name, columns) or _wrong_encoding(name, columns):
        return f" {cause}"
    hint = nearest(name, columns)
    if "\\ufeff" in hint:
        return hint + ' It starts with a byte-order mark: read with encoding="utf-8-sig".'
    if hint and len(columns) > 1 and all(column.startswith(" ") for column in columns[1:]):
        return hint + " A space follows each separator: read_csv(..., skipinitialspace=True)."
    if re.search(r"mean '(( |\\t|\\xa0).*|.*( |\\t|\\xa0))'", hint):
        return hint + " It has a stray space: data.columns = data.columns.str.strip()."
    return hint or f" The columns are {listed(columns, 12) or 'none'}.{_wrong_header(columns)}"


def _wrong_split(name: str, columns: Sequence[str]) -> str:
    if columns and (line := re.fullmatch(r"\W*sep=(.?)", columns[0], re.DOTALL)):
        return (
            "The file starts with a sep= line, which was taken for the header: use "
            f"read_csv(..., skiprows=1, sep={line[1] or ','!r})."
        )
    for column in columns:
        for mark in (";", "\t", "|", ",", " "):
            fields = [field.strip("\ufeff\"' ") for field in column.split(mark)]
            # Beside other columns, a name with one such mark in it is only a name.
            joined = len(columns) == 1 or (len(fields) > 2 and mark != " ")
            if name in fields and len(fields) > 1 and joined:
                sep = r'r"\s+"' if mark == " " else repr(mark)
                comma = ', and decimal="," if commas mark decimals' if mark == ";" else ""
                return (
                    f"Several names ran together as {column[:60]!r}, so the file was split at the "
                    f"wrong mark: use read_csv(..., sep={sep}){comma}."
                )
    return ""


def _wrong_encoding(name: str, columns: Sequence[str]) -> str:
    if columns and (columns[0].startswith(("ÿþ", "þÿ")) or "\0" in columns[0]):
        return 'The file is in UTF-16: use read_csv(..., encoding="utf-16").'
    if f"ï»¿{name}" in columns:
        return 'Its name starts with a byte-order mark: use read_csv(..., encoding="utf-8-sig").'
    for written in _ENCODINGS:
        for read in _ENCODINGS:
            garbled = name.encode(written, "replace").decode(read, "replace")
            if garbled in columns and "?" not in garbled:
                return f'It was read as {garbled!r}: use read_csv(..., encoding="{written}").'
    return ""


def _wrong_header(columns: Sequence[str]) -> str:
    if not columns:
        return ""
    if list(columns) == [str(place) for place in range(len(columns))]:
        return " They are only numbered: name them, or use read_csv(..., header=0)."
    if all(column.startswith("(") and ", " in column for column in columns):
        return " They have several levels: keep one, with data.droplevel(0, axis=1), or join them."
    if 2 * sum(bool(re.fullmatch(r"[-+]?\d[\d.]*", c)) for c in columns) > len(columns):
        return " They look like a row of data: use read_csv(..., header=None, names=[...])."
    if len(columns) == 1 or 2 * sum(c.startswith("Unnamed: ") for c in columns) >= len(columns):
        return (
            " A title or an empty row may stand above the header: use read_csv(..., skiprows=n), "
            "with n the number of such lines."
        )
    return ""
