"""Why a column is not there: a slip of the pen, or a file that was read wrongly."""

import re
from collections.abc import Sequence

from hte._errors import listed, nearest

_ENCODINGS = ("utf-8", "cp1252", "latin-1", "mac-roman", "cp850")


def explain(name: str, columns: Sequence[str]) -> str:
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
