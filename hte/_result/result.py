"""What hte_test returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import check_choice
from hte._report.formats import Displayed, Document, write
from hte._report.plots import draw
from hte._report.subgroups import Choice
from hte._report.summary import summary_document
from hte._report.tables import slopes_document, spillovers_document, subgroups_document
from hte._result import predictions, storing, subgroup_table
from hte._result.estimates import WithEstimates
from hte._result.record import SeveralTests, Test
from hte._result.targeting import Targeting, targeting


@dataclass(frozen=True, repr=False, eq=False)
class Result(WithEstimates, Displayed):
    """The tests of one call to `hte_test`. Print it, index it by null, or iterate over it.

    Attributes
    ----------
    nobs : int
        The rows used.
    n_treated : int
        Those of them that were treated.
    n_control : int
        Those that were not.
    n_clusters : int or None
        None without clusters.
    n_dropped : int
        The rows that were not used; the summary says why.
    notes : tuple of str
        What was done to the sample, and every warning.
    ate : Estimate
        The average effect's ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
    source : str or None
        What the effect was found to vary with, by Holm's rule: ``"neither"``, ``"covariates"``,
        ``"exposure"`` or ``"both"``. None unless ``constant`` and ``exposure`` were both asked.
    """

    __module__ = "hte"

    def _only(self, attribute: str) -> Test:
        if len(self) > 1:
            raise SeveralTests(
                f"This result holds {len(self)} tests. Pick one, as in "
                f"result[{self._tests[-1].null!r}].{attribute}, or use result.tidy()."
            )
        return self._tests[0]

    @property
    def statistic(self) -> float:
        """The statistic, when the result holds one test."""
        return self._only("statistic").statistic

    @property
    def df(self) -> int | float | None:
        """The degrees of freedom, when the result holds one test."""
        return self._only("df").df

    @property
    def pvalue(self) -> float:
        """The p-value, when the result holds one test."""
        return self._only("pvalue").pvalue

    def tidy(self) -> pd.DataFrame:
        """A row a test: ``null, method, statistic, df, pvalue, reject, nobs``."""
        columns = ["null", "method", "statistic", "df", "pvalue", "reject"]
        table = pd.DataFrame({name: [getattr(test, name) for test in self] for name in columns})
        return table.astype({"df": np.float64}).assign(nobs=self.nobs)

    def predict(self, data: Any = None) -> pd.Series:
        """Each row's predicted effect, from the compared covariates.

        It is a shrunken fit of the patterns that ``constant`` tests, and averages to `ate`.
        Outside the sample's range of a covariate it stays level.

        Parameters
        ----------
        data : DataFrame, optional
            Any table that `hte_test` takes. By default the rows used, with NaN for the others.

        Returns
        -------
        Series
            On the table's index, and lazy for Dask. NaN where a covariate is missing, unless the
            sample kept gaps in it. A level that the sample did not have is an error.
        """
        return predictions.predict(self, data)

    def targeting(self, groups: int = 4, cost: float = 0, learner: Any = None) -> Targeting:
        """Rank the rows by predicted effect, and judge that ranking on rows that it never saw.

        Parameters
        ----------
        groups : int
            The number of equal groups, from 2 to 20.
        cost : float
            Of treating one person, in the outcome's units. The rule treats those predicted to
            gain more: a rise in the outcome, or with ``better="lower"`` a fall.
        learner : optional
            A regressor with scikit-learn's ``fit(X, y, sample_weight)`` and ``predict(X)``, to
            use in place of `predict`. Copies of it are fitted.

        Returns
        -------
        Targeting
        """
        return targeting(self, groups, cost, learner)

    def plot(
        self,
        kind: str = "effect",
        x: str | None = None,
        ax: Any = None,
        *,
        joint: bool = True,
        scale: str = "difference",
    ) -> Any:
        """Draw the result. Needs matplotlib.

        Parameters
        ----------
        kind : {"effect", "subgroups", "slopes", "distribution", "overlap", "null"}
            The effect along a covariate; a forest plot of `subgroups`; the `slopes` per standard
            deviation; both outcome distributions and their difference; the propensities; a test's
            null distribution.
        x : str, optional
            The covariate for ``"effect"`` or the test for ``"null"``, by default the first. For
            ``"subgroups"``, the variables, as in ``"age + sex"``; by default a page of them.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        joint, scale
            For ``"subgroups"``, as in `subgroups`. Joint intervals cover the rows drawn.

        Returns
        -------
        matplotlib Axes
        """
        subgroup_table.check_unused("kind", kind, joint=joint, scale=scale)
        return draw(self, kind, x, ax, Choice(x, joint, scale))

    def summary(
        self,
        format: str = "text",
        table: str = "tests",
        *,
        by: str | Sequence[str] | None = None,
        joint: bool = True,
        scale: str = "difference",
    ) -> str:
        """The summary, or one table by itself, ready for a report.

        Parameters
        ----------
        format : {"text", "markdown", "latex", "html"}
            The LaTeX needs no package, and the HTML no style sheet.
        table : {"tests", "slopes", "subgroups", "spillovers"}
            ``"tests"`` is the whole summary.
        by, joint, scale
            For ``"subgroups"``, as in `subgroups`.

        Returns
        -------
        str
        """
        check_choice("table", table, ("tests", "slopes", "subgroups", "spillovers"))
        subgroup_table.check_unused("table", table, by=by, joint=joint, scale=scale)
        if table == "subgroups":
            return write(subgroups_document(self, Choice(by, joint, scale)), format)
        others = {
            "tests": summary_document,
            "slopes": slopes_document,
            "spillovers": spillovers_document,
        }
        return write(others[table](self), format)

    def _document(self) -> Document:
        return summary_document(self)

    def __copy__(self) -> "Result":
        """Nothing in a result can be changed, so a copy shares its rows; a pickle drops them."""
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        return storing.state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(storing.members_of(state))
