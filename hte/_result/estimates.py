"""The members of a result that give its estimates and tables."""

from collections.abc import Sequence

import pandas as pd

from hte._errors import check_choice, warn
from hte._report import words
from hte._report.subgroups import no_ratio
from hte._result import subgroup_table, tables
from hte._result.record import Estimate, Record


class WithEstimates(Record):
    """Each is computed when first asked for."""

    @property
    def mean_treated(self) -> Estimate:
        """The mean outcome with treatment, among those whom `ate` is about."""
        return Estimate(*self._followups.get("means")["treated"])

    @property
    def mean_control(self) -> Estimate:
        """The mean outcome without treatment, which is `mean_treated` less `ate`."""
        return Estimate(*self._followups.get("means")["control"])

    @property
    def ratio(self) -> Estimate | None:
        """`mean_treated` over `mean_control`, with its interval made on the log scale.

        For an outcome written ``log(y)``, the ratio of the geometric means of y. None for other
        logarithms, if the outcome is ever negative, or if either mean's interval reaches zero.
        """
        return tables.ratio(self)

    @property
    def spread(self) -> Estimate | None:
        """The standard deviation, over the sample, of the linear fit that `slopes` gives.

        The estimate is net of noise, so it can be zero. None where there are no slopes.
        """
        return tables.spread(self)

    @property
    def placebo(self) -> Estimate | None:
        """In a panel, the effect on the change between the last two periods before adoption.

        Under parallel trends it is zero. None without a panel, or without two such periods.
        """
        found = self._context["design"].get("panel", {}).get("placebo")
        return found and Estimate(*found["estimate"])

    def slopes(self, alone: bool = False) -> pd.DataFrame:
        """The best linear fit to the effect in the compared terms, a row a column.

        A slope is the change in the effect for one unit of the column, the others held fixed.
        For a 0/1 column it is the difference between two groups' effects.

        Parameters
        ----------
        alone : bool
            Fit each term by itself, with nothing held fixed.

        Returns
        -------
        DataFrame
            ``term, estimate, std_error, conf_low, conf_high, pvalue, pvalue_adjusted``. The
            intervals are ordinary ones; the adjusted p-values hold jointly over the rows. A column
            that the data cannot separate from the others is NaN, as are the interval and p-values
            of one that rests on too few units.
        """
        check_choice("alone", alone, (False, True))
        return self._slopes(alone).drop(columns=["sd", "printed", "kind"])

    def subgroups(
        self, by: str | Sequence[str] | None = None, joint: bool = True, scale: str = "difference"
    ) -> pd.DataFrame:
        """Doubly robust effects in readable subgroups.

        Parameters
        ----------
        by : str or list of str, optional
            Keep these variables' own groups only, as in ``"age + sex"``.
        joint : bool
            Whether the intervals, the p-values against zero and those against the average effect
            each hold jointly over the rows returned, so that it is safe to pick the most striking.
        scale : {"difference", "ratio"}
            With ``"ratio"``, the estimates and all three p-values are about the treated mean over
            the control mean. For an outcome written ``log(y)``, the means are then geometric.

        Returns
        -------
        DataFrame
            ``subgroup, nobs, estimate, std_error, conf_low, conf_high, pvalue_zero,
            pvalue_average, variable, level, n_treated, n_control, mean_treated, mean_control,
            pvalue_interaction``. The last tests that a variable's groups share one effect, and
            repeats on its rows. The interval is NaN for a subgroup with too few units to give one.
            A warning names each of a variable's own groups that has no row at all, and each row
            that has no ratio, and says why.
        """
        table = self._subgroups(by, joint, scale)
        lacking = [words.left_out(self._left_out(by, pairs=False)), no_ratio(table)]
        for message in filter(None, lacking):
            warn(message)
        return table.drop(columns=subgroup_table.PRIVATE, errors="ignore")

    def where(self, null: str = "constant") -> pd.DataFrame:
        """Where a rejected null fails: the estimates that the summary quotes.

        After a series test, the effect on each side of the strongest pattern. After a scan, the
        effect in one subgroup. The search flatters these figures, and the intervals ignore it.

        Parameters
        ----------
        null : str
            A rejected null other than ``"average"``, ``"spillover"`` and ``"proportional"``.

        Returns
        -------
        DataFrame
            ``subgroup, nobs, estimate, std_error, conf_low, conf_high, threshold``. With a
            ``threshold``, the effect is on the chance of an outcome at or below it (for orders 2
            and 3, on the mean shortfall or its square), and not on the mean outcome.
        """
        return tables.where(self, null)

    def spillovers(self) -> pd.DataFrame:
        """How each arm's mean outcome changes with the exposure, covariates held fixed.

        Returns
        -------
        DataFrame
            ``arm, contrast, estimate, std_error, conf_low, conf_high, pvalue``: each level of the
            exposure against the first that the arm reaches, or the slope in a numeric exposure.
            With an instrument, the arms are the instrument's.
        """
        return tables.spillovers(self)

    def scores(self) -> pd.Series:
        """Each row's doubly robust score: a noisy, unbiased measure of its effect.

        Their mean, weighted if there are weights, is the doubly robust average effect. A stored
        result and Dask input have none. In a panel, a change's score stands on the row that it
        starts from, the last before its cohort's adoption.

        Returns
        -------
        Series
            On the data's index; NaN for a row that was dropped or has no match in the other arm.
        """
        return tables.scores(self)

    def drivers(self) -> pd.DataFrame:
        """For each covariate term, a test that the effect varies with it, given the others.

        Returns
        -------
        DataFrame
            ``term, statistic, pvalue, pvalue_adjusted``. The adjusted p-values control the
            chance of flagging any term wrongly.
        """
        self._check_compared("the drivers")
        return pd.DataFrame(self._followups.get("drivers"))

    # What the text and the plots read besides the public members.
    _slopes = tables.slopes
    _subgroups = subgroup_table.table
    _left_out = subgroup_table.left_out
    _logarithm = tables.logarithm
    _is_logged = tables.is_logged
    _check_compared = tables.check_compared
