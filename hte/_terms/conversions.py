"""Say how a term's Python read the text and dates that could be taken two ways."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hte._errors import HTEError
from hte._input.formula import engines
from hte._input.formula.names import typed
from hte._input.frames.columns import cast
from hte._input.frames.tables import Table
from hte._terms.evaluate import Evaluator


def notes(evaluate: Evaluator, code: str, columns: Table) -> Iterator[str]:
    call = engines.unwrap_factor(code)
    if (code := call[0] if call else code) in columns or not evaluate.convertible(code):
        return
    rows, _ = evaluate.observed(code, columns)
    for piece in filter(evaluate.convertible, evaluate.stateless_pieces(code)):
        value, converted = evaluate.run(piece, rows, labels=bool(call))
        for key in evaluate.convertible(piece):
            if key in converted or key == piece:
                yield evaluate.readings[key].note
            elif not call and _differs_as_number(evaluate, piece, key, rows, value):
                name = evaluate.name(key)
                yield (
                    f"{name} holds numbers stored as text, and {evaluate.name(piece)} sees the "
                    f"text. For the numbers, write {typed(name)}.astype(float)."
                )
        timed = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
        if timed and not call and piece not in columns:
            yield f"{evaluate.name(piece)} is used as elapsed time, in days."


def _differs_as_number(
    evaluate: Evaluator, code: str, key: str, rows: Table, value: object
) -> bool:
    """As ``x.rank()`` does, which puts "10" before "9"."""
    if evaluate.readings[key].number != "number" or evaluate.own(key, rows).dtype != object:
        return False
    with suppress(HTEError, TypeError, ValueError):
        other = evaluate(code, rows | {key: cast(rows[key], "number")})
        return bool(np.any(np.asarray(other) != np.asarray(value)))
    return False
