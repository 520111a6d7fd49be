"""Advice on terms that are written as they would be in R, Stata or pandas."""

import re
from collections.abc import Collection

import pandas as pd

WRAP = " Attributes and chained methods are Python, so wrap the whole term in I()."
_FROM_R = {"factor": "C(x)", "as.factor": "C(x)", "ns": "cr(x, df=4)", "s": "bs(x, df=4)"}


def for_function(name: str) -> str:
    """A sentence, after a space, on what stands for an R function; empty for any other."""
    if name == "Surv":
        return " Surv(time, event) can only be the whole outcome, before the ~."
    if name in ("cbind", "c"):
        return " Several outcomes are joined by +, as in 'math + reading ~ treat'."
    return f" R's {name}() is written {_FROM_R[name]} here." if name in _FROM_R else ""


def for_dotted(word: str, columns: Collection[str]) -> str:
    """The same for a dotted word that is no column, but holds one."""
    head, _, tail = word.partition(".")
    if head in ("i", "c") and tail in columns:
        meant = f"C({tail})" if head == "i" else tail
        return f" Stata's {word} is written {meant} here, and its # is written with a colon."
    return WRAP if head in columns and hasattr(pd.Series, tail.partition(".")[0]) else ""


def for_failure(term: str, reason: str) -> str:
    """What is wrong with the operators of a `term` whose Python failed; empty if not they."""
    if "^" in term and re.search(r"xor|\^", reason):
        return f"inside a call, a power is written **. Did you mean {term.replace('^', '**')}?"
    if re.search(r"[&|~]|\b(and|or)\b", term) and re.search(r"for [&|~]|truth value", reason):
        return (
            "conditions are joined by & or |, each in its own brackets: I((a > 0) & (b > 0)). "
            "They and ~ take only true and false, or 0 and 1; for bits, use np.bitwise_and()."
        )
    return ""
