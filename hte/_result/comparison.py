"""Several results in one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import HTEError, check_choice
from hte._numerics.resampling import holm
from hte._result.result import Result
from hte._result.storing import FORMAT, check_format
from hte._text import facts, summary, words
from hte._text.formats import Displayed, Document
from hte._text.summary import pvalue_cell, statistic_cell

_ADJUSTED = {"holm": "by Holm's rule", "bonferroni": "by Bonferroni's rule"}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """What `compare` returns: print it, or call `summary` or `tidy`."""

    __module__ = "hte"

    _results: dict[str, Result]
    _adjust: str | None

    def tidy(self) -> pd.DataFrame:
        """Each result's tidy rows, with ``label`` and ``pvalue_adjusted``.

        ``reject`` follows the adjusted p-value.
        """
        tables = [result.tidy().assign(label=label) for label, result in self._results.items()]
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "label", table.pop("label"))
        table["pvalue_adjusted"] = table["pvalue"]
        for _, pvalues in table.dropna(subset="pvalue").groupby("null")["pvalue"]:
            if self._adjust == "holm":
                table.loc[pvalues.index, "pvalue_adjusted"] = holm(pvalues.to_numpy())
            elif self._adjust == "bonferroni":
                table.loc[pvalues.index, "pvalue_adjusted"] = np.minimum(pvalues * len(pvalues), 1)
        return table.assign(reject=table["pvalue_adjusted"] <= self._alpha)

    @property
    def _alpha(self) -> float:
        return float(next(iter(self._results.values()))._context["alpha"])

    def _document(self) -> Document:
        table, alpha = self.tidy(), self._alpha
        nulls = list(dict.fromkeys(table["null"]))
        adjusted = table.set_index(["label", "null"])["pvalue_adjusted"]
        rows, meanings, notes = [], dict[str, dict[str, None]](), []
        for label, result in self._results.items():
            error = result.ate.std_error
            effect = [words.like(value, error) for value in (result.ate.estimate, error)]
            pvalues = [pvalue_cell(adjusted.get((label, null), np.nan), alpha) for null in nulls]
            statistics = [statistic_cell(result[n]) if n in result else "n/a" for n in nulls]
            rows.append([label, f"{result.nobs:,}", effect[0], *statistics])
            rows.append(["", "", f"({effect[1]})", *pvalues])
            for test in result:
                meanings.setdefault(test.null, {})[f"{test.hypothesis} ({test.method})"] = None
            notes += [f"{label}: {note}" for note in summary.notes(result)]
        drawn = [
            r._context
            for r in self._results.values()
            if any(law["draws"] for law in r._context["laws"].values())
        ]
        if self._adjust and any(alpha * (each["n_boot"] + 1) < len(drawn) for each in drawn):
            notes.append(
                f"After adjusting for {len(drawn)} results, a resampled p-value may be unable to "
                f"reach {alpha:g}. Rerun them with n_boot={round(10 * len(drawn) / alpha)}."
            )
        how = "are not adjusted"
        if self._adjust:
            how = f"are adjusted {_ADJUSTED[self._adjust]} within each column"
        key = (
            "Under each average effect is its standard error, and under each statistic its "
            f"p-value. The p-values {how}; * marks rejection at the {words.percent(alpha)} level. "
            "A null that is not rejected has not been shown to hold."
        )
        named = [("Effect", _effects(self._results))]
        named += [(f"Null: {null}", "; or ".join(meanings[null])) for null in nulls]
        header = ["Result", "Rows", "Effect", *nulls]
        return Document(
            "Treatment effect tests compared", named, header, rows, len(header) - 1, [key], notes
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        vars(self).update({name: value for name, value in state.items() if name != "format"})


def _effects(results: Mapping[str, Result]) -> str:
    """What the results estimate: once if they agree, else for each."""
    names = {label: facts.effect_name(result._context) for label, result in results.items()}
    if len(set(names.values())) == 1:
        return next(iter(names.values()))
    return "; ".join(f"{label}: {name}" for label, name in names.items())


def compare(results: Mapping[Any, Result] | pd.Series, adjust: str | None = "holm") -> Comparison:
    """Put several results (sites, outcomes, specifications) in one table.

    Parameters
    ----------
    results : mapping or Series
        From a label to a `Result`, such as ``groupby().apply()`` returns.
    adjust : {"holm", "bonferroni", None}
        How each null's p-values are adjusted for being tested in several results.

    Returns
    -------
    Comparison
        With ``summary(format)`` and ``tidy()``.

    Examples
    --------
    >>> import hte
    >>> nsw = hte.datasets.load("nsw")
    >>> results = {y: hte.hte_test(f"{y} ~ treat | age", nsw, "zero") for y in ["earnings", "re75"]}
    >>> hte.compare(results).tidy()["label"].tolist()
    ['earnings', 're75']
    """
    adjust = None if adjust == "none" else adjust
    check_choice("adjust", adjust, (*_ADJUSTED, None))
    mapped = isinstance(results, Mapping | pd.Series) and len(results) > 0
    if not (mapped and all(isinstance(result, Result) for _, result in results.items())):
        raise HTEError('compare takes a dict of results, such as {"LA": r1, "Riverside": r2}.')
    if isinstance(results, pd.Series) and results.index.nlevels > 1:
        results = results.set_axis([", ".join(map(str, label)) for label in results.index])
    labelled = {str(label): result for label, result in results.items()}
    if len(labelled) < len(results):
        raise HTEError("Two labels print alike. Give each result its own.")
    if len(levels := {result._context["alpha"] for result in labelled.values()}) > 1:
        raise HTEError(f"The results use different levels, {sorted(levels)}. Give them one alpha.")
    return Comparison(labelled, adjust)
