"""Several results in one table, with their p-values adjusted for each other."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hte._errors import DataError, HTEError, check_choice, listed, nearest
from hte._input.frames.columns import plain
from hte._numerics.resampling import holm
from hte._report.comparison import (
    ADJUSTED,
    ComparisonRecord,
    comparison_document,
    comparison_notes,
    each_table,
)
from hte._report.formats import Displayed, Document, write
from hte._report.paper import write_report
from hte._report.paper.contents import comparison_contents
from hte._report.plots import draw_comparison
from hte._report.record import NoSuchTest
from hte._report.subgroups import Choice
from hte._report.tables import check_table
from hte._result.result import Result
from hte._result.storing import read_state, write_state


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """The results for several arms, outcomes or sites. Print it, or index it by label.

    ``len``, ``in`` and iteration go by the labels that have a `Result`. One that the data could
    not support is a row of NaN in the tables, and `notes` gives the reason.
    """

    __module__ = "hte"

    _results: dict[str, Result | str]  # or the reason why there is none
    _adjust: str | None
    _contrasts: str | None = None  # "control" or "pairs", if the results are of one study's arms

    @property
    def _tested(self) -> dict[str, Result]:
        return {label: each for label, each in self._results.items() if isinstance(each, Result)}

    @property
    def _record(self) -> ComparisonRecord:
        results = {
            label: each if isinstance(each, str) else each._record
            for label, each in self._results.items()
        }
        return ComparisonRecord(results, self._adjust, self._contrasts)

    def _spelt(self, label: Any) -> str:
        """Labels are text, and a number finds its own."""
        return str(label) if str(label) in self._results else str(plain(label))

    def __iter__(self) -> Iterator[str]:
        return iter(self._tested)

    def keys(self) -> list[str]:
        """The labels that have a `Result`, so that ``dict(comparison)`` maps each to its own."""
        return list(self._tested)

    def __len__(self) -> int:
        return len(self._tested)

    def __contains__(self, label: object) -> bool:
        return self._spelt(label) in self._tested

    def __getitem__(self, label: Any) -> Result:
        found = self._results.get(text := self._spelt(label))
        if found is None:
            raise NoSuchTest(
                f"This comparison has no result {label!r}; it has {listed(self, 9)}."
                + nearest(text, self)
            )
        if isinstance(found, str):
            raise DataError(f"{text!r} was not tested. {found}")
        return found

    if not TYPE_CHECKING:  # a type checker would take every name for a member

        def __getattr__(self, name: str) -> Any:
            message = f"A Comparison has no {name!r}."
            if name[:1] != "_" and name in dir(Result):
                first = next(iter(self))
                message += f" Each of its results does, as in comparison[{first!r}].{name}."
            raise AttributeError(message)

    @property
    def notes(self) -> tuple[str, ...]:
        """Why a label was not tested, and the results' own notes, each said once."""
        return tuple(comparison_notes(self._record))

    def tidy(self) -> pd.DataFrame:
        """Each result's tidy rows, with ``label`` and ``pvalue_adjusted``.

        ``reject`` follows the adjusted p-value.
        """
        blank = next(iter(self._tested.values())).tidy()
        blank = blank.assign(statistic=np.nan, df=np.nan, pvalue=np.nan, nobs=0)
        tables = [
            (each.tidy() if isinstance(each, Result) else blank).assign(label=label)
            for label, each in self._results.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "label", table.pop("label"))
        table["pvalue_adjusted"] = table["pvalue"]
        for _, pvalues in table.dropna(subset="pvalue").groupby("null")["pvalue"]:
            if self._adjust == "holm":
                table.loc[pvalues.index, "pvalue_adjusted"] = holm(pvalues.to_numpy())
            elif self._adjust == "bonferroni":
                table.loc[pvalues.index, "pvalue_adjusted"] = np.minimum(pvalues * len(pvalues), 1)
        return table.assign(reject=table["pvalue_adjusted"] <= self._record.alpha)

    @property
    def pvalues(self) -> pd.Series:
        """For each null, the smallest adjusted p-value, which tests that it holds in every result.

        Holm's rule and Bonferroni's agree on it, and it is adjusted even with ``adjust=None``.
        """
        by_null = self.tidy().groupby("null", sort=False)["pvalue"]
        return (by_null.min() * by_null.count()).clip(upper=1)

    def effects(self) -> pd.DataFrame:
        """Each result's average effect, with its own interval: these are not adjusted.

        Returns
        -------
        DataFrame
            ``label, estimate, std_error, conf_low, conf_high, nobs``.
        """
        tested = self._tested
        table = pd.DataFrame([asdict(each.ate) for each in tested.values()], index=list(tested))
        rows = [tested[label].nobs if label in tested else 0 for label in self._results]
        return table.reindex(list(self._results)).assign(nobs=rows).reset_index(names="label")

    def plot(self, x: str | None = None, ax: Any = None) -> Any:
        """Draw the average effects side by side. Needs matplotlib.

        Parameters
        ----------
        x : str, optional
            A covariate: draw each result's effect along it instead.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        return draw_comparison(self._record, self.effects(), x, ax)

    def summary(
        self,
        format: str = "text",
        table: str = "tests",
        *,
        by: str | Sequence[str] | None = None,
        joint: bool = True,
        scale: str = "difference",
        statistics: bool = False,
        cuts: Mapping[str, Any] | None = None,
    ) -> str:
        """The summary or, for any other `table`, each result's own in turn.

        The arguments are those of `Result.summary`.
        """
        choice = Choice(by, joint, scale, cuts)
        check_table(table, choice, statistics)
        if table == "tests":
            return write(comparison_document(self._record, self.tidy(), statistics), format)
        return write(each_table(self._record, table, choice), format)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        by: str | Sequence[str] | None = None,
        joint: bool = False,
        scale: str = "difference",
        cuts: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write a finished report of the results side by side, and then of each.

        The arguments are those of `Result.report`.
        """
        tables, choice = (self.tidy(), self.effects()), Choice(by, joint, scale, cuts)
        return write_report(path, lambda: comparison_contents(self._record, *tables, choice))

    def _document(self) -> Document:
        return comparison_document(self._record, self.tidy())

    def __getstate__(self) -> dict[str, Any]:
        return write_state(vars(self))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(read_state(stored))


def compare(
    results: Mapping[Any, Result] | pd.Series | Comparison, adjust: str | None = "holm"
) -> Comparison:
    """Put several results (sites, outcomes, specifications) in one table.

    Parameters
    ----------
    results : mapping, pandas.Series or Comparison
        From a label to a `Result`, such as ``groupby().apply()`` returns. A `Comparison` is
        adjusted anew.
    adjust : {"holm", "bonferroni", None}
        How each null's p-values are adjusted for being tested in several results.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import hte
    >>> nsw = hte.datasets.load("nsw")
    >>> results = {y: hte.hte_test(f"{y} ~ treat | age", nsw, "zero") for y in ["earnings", "re75"]}
    >>> hte.compare(results).tidy()["label"].tolist()
    ['earnings', 're75']
    """
    adjust = None if adjust == "none" else adjust
    check_choice("adjust", adjust, (*ADJUSTED, None))
    if isinstance(results, Comparison):
        return replace(results, _adjust=adjust)
    mapped = isinstance(results, Mapping | pd.Series) and len(results) > 0
    if not (mapped and all(isinstance(result, Result) for _, result in results.items())):
        raise HTEError('compare takes a dict of results, such as {"LA": r1, "Riverside": r2}.')
    if isinstance(results, pd.Series) and results.index.nlevels > 1:
        results = results.set_axis([", ".join(map(str, label)) for label in results.index])
    labelled = {str(label): result for label, result in results.items()}
    if len(labelled) < len(results):
        raise HTEError("Two labels print alike. Give each result its own.")
    if len(levels := {result._record.context.alpha for result in labelled.values()}) > 1:
        raise HTEError(f"The results use different levels, {sorted(levels)}. Give them one alpha.")
    return Comparison(dict(labelled), adjust)
