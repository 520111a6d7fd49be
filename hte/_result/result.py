"""What hte_test returns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hte._engine.parallel import serial_blas
from hte._errors import HTEError, check_choice, warn
from hte._estimates.means import row_scores
from hte._report import words
from hte._report.balance import balance_frame
from hte._report.formats import Displayed, Document, write
from hte._report.moderation import effect_table
from hte._report.paper import write_report
from hte._report.paper.contents import result_contents
from hte._report.plots import draw
from hte._report.record import Estimate, Record, SeveralTests, Test, not_stored
from hte._report.subgroups import (
    PRIVATE,
    Choice,
    as_chosen,
    check_unused,
    no_ratio,
    subgroup_table,
    subgroups_left_out,
)
from hte._report.summary import summary_document
from hte._report.tables import check_table, table_document
from hte._result.followups import followups_of
from hte._result.storing import read_state, record_from, record_state, write_state
from hte._result.targeting import Predictor, Targeting, predict, predictor, targeting


@dataclass(frozen=True, repr=False, eq=False)
class Result(Displayed):
    """The tests of one call to `hte_test`. Print it, index it by null, or iterate over it.

    The estimates beyond `ate` are computed when first asked for.
    """

    __module__ = "hte"

    _record: Record

    def __iter__(self) -> Iterator[Test]:
        return iter(self._record)

    def __len__(self) -> int:
        return len(self._record)

    def __contains__(self, null: object) -> bool:
        return null in self._record

    def __getitem__(self, null: str) -> Test:
        return self._record[null]

    @property
    def nobs(self) -> int:
        """The rows used."""
        return self._record.nobs

    @property
    def n_treated(self) -> int:
        """Those of the rows used that were treated, or whose dose is not zero."""
        return self._record.n_treated

    @property
    def n_control(self) -> int:
        """Those that were not."""
        return self._record.n_control

    @property
    def n_clusters(self) -> int | None:
        """None without clusters."""
        return self._record.n_clusters

    @property
    def n_dropped(self) -> int:
        """The rows that were not used; the summary says why."""
        return self._record.n_dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the sample, and every warning."""
        return tuple(note.text for note in self._record.notes)

    @property
    def ate(self) -> Estimate:
        """The average effect's ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``."""
        return self._record.ate

    @property
    def source(self) -> str | None:
        """What the effect was found to vary with, by Holm's rule.

        ``"neither"``, ``"covariates"``, ``"exposure"`` or ``"both"``. None unless ``constant`` and
        ``exposure`` were both asked.
        """
        return self._record.source

    def _only(self, attribute: str) -> Test:
        if len(self) > 1:
            raise SeveralTests(
                f"This result holds {len(self)} tests. Pick one, as in "
                f"result[{self._record.tests[-1].null!r}].{attribute}, or use result.tidy()."
            )
        return self._record.tests[0]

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

    @property
    def mean_treated(self) -> Estimate:
        """The mean outcome with treatment, among those whom `ate` is about."""
        return Estimate(*self._record.followups.get("means")["treated"])

    @property
    def mean_control(self) -> Estimate:
        """The mean outcome without treatment, which is `mean_treated` less `ate`."""
        return Estimate(*self._record.followups.get("means")["control"])

    @property
    def ratio(self) -> Estimate | None:
        """`mean_treated` over `mean_control`, with its interval made on the log scale.

        For an outcome written ``log(y)``, the ratio of the geometric means of y. None for other
        logarithms, if the outcome is ever negative, or if either mean's interval reaches zero.
        """
        return self._record.ratio

    @property
    def spread(self) -> Estimate | None:
        """The standard deviation, over the sample, of the linear fit that `slopes` gives.

        The estimate is net of noise, so it can be zero. None where there are no slopes.
        """
        return self._record.spread

    @property
    def bandwidth(self) -> float | None:
        """In a regression discontinuity, how far from the cut-off rows were used; else None."""
        return self._record.context.design_facts.get("bandwidth")

    @property
    def placebo(self) -> Estimate | None:
        """The effect on the change between the last two periods before adoption.

        Under parallel trends it is zero. None without a panel or cross-sections, or without two
        such periods. `pretrends` tests all the earlier periods.
        """
        found = self._record.context.design_facts.get("placebo")
        return found and Estimate(*found["estimate"])

    @property
    def pretrends(self) -> Test | None:
        """The test that nothing differs before adoption, on average or in any subgroup.

        None without a panel or cross-sections, or without two periods before adoption.
        """
        facts = self._record.context.design_facts
        if facts.get("placebo") and "pretrends" not in facts:
            raise not_stored("the test of earlier trends")
        return Test(**facts["pretrends"]) if facts.get("pretrends") else None

    def events(self) -> pd.DataFrame:
        """The event study: the effect by time since adoption, against the period before it.

        Returns
        -------
        DataFrame
            ``time, estimate, std_error, conf_low, conf_high, nobs``. Adoption is time 0, and time
            -1 is zero by construction. The intervals hold jointly. `nobs` counts the treated units
            seen at that time or, in cross-sections, the treated groups' rows. A time that rests on
            one treated unit or cluster has no standard error.
        """
        return self._over_time("events", "the event study")

    def cohorts(self) -> pd.DataFrame:
        """Each cohort's effect, averaged over its treated periods.

        Returns
        -------
        DataFrame
            ``cohort, estimate, std_error, conf_low, conf_high, nobs``, with ordinary intervals.
            `cohort` is the period of adoption: a number, or else its text. `nobs` counts the
            treated units or, in cross-sections, the treated rows. A cohort of one unit or cluster
            has no standard error.
        """
        return self._over_time("by_cohort", "the cohorts' effects")

    def _over_time(self, key: str, what: str) -> pd.DataFrame:
        facts = self._record.context.design_facts
        if "cohorts" not in facts:
            raise HTEError(
                f"Only a difference in differences has {what}. Rerun hte_test with "
                'panel=("unit", "period"), or cross_sections=("group", "period").'
            )
        if key not in facts:
            raise not_stored(what)
        return pd.DataFrame(facts[key])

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
        return self._record.slopes(alone).drop(columns=["sd", "printed", "kind"])

    def subgroups(
        self,
        by: str | Sequence[str] | None = None,
        joint: bool = True,
        scale: str = "difference",
        cuts: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Doubly robust effects in readable subgroups.

        Parameters
        ----------
        by : str or list of str, optional
            Keep these variables' own groups only, as in ``"age + sex"``.
        joint : bool
            Whether the intervals, the p-values against zero and those against the average effect
            each hold jointly over the rows returned, so that it is safe to pick the most striking.
        scale : {"difference", "ratio", "odds"}
            With ``"ratio"``, the estimates and all three p-values are about the treated mean over
            the control mean. For an outcome written ``log(y)``, the means are then geometric.
            ``"odds"`` gives odds ratios for a 0/1 outcome.
        cuts : dict, optional
            Your own cut points: ``{"age": [40, 65]}`` gives up to 40, over 40 to 65, and over 65.
            Like ``"odds"``, it needs the rows, which a stored result lacks.

        Returns
        -------
        DataFrame
            ``subgroup, nobs, estimate, std_error, conf_low, conf_high, pvalue_zero,
            pvalue_average, variable, level, n_treated, n_control, mean_treated, mean_control,
            pvalue_interaction``. The last tests that a variable's groups share one effect, and
            repeats on its rows. The interval is NaN for a subgroup with too few units to give one.
            A warning names each of a variable's own groups that has no estimate, and each row
            that has no ratio, and says why.
        """
        record = as_chosen(self._record, Choice(by, joint, scale, cuts))
        table = subgroup_table(record, by, joint, scale)
        lacking = [
            words.no_estimate(subgroups_left_out(record, by, pairs=False)),
            no_ratio(table),
        ]
        for message in filter(None, lacking):
            warn(message)
        return table.drop(columns=PRIVATE, errors="ignore")

    def effect_at(self, x: str, values: Any = None, shape: str = "curve") -> pd.DataFrame:
        """The effect at some values of one covariate, averaged over the others.

        Parameters
        ----------
        x : str
            A covariate that effects are compared over, or the exposure.
        values : list, optional
            Numbers, dates or levels. By default every level; or for a number the curve's
            quartiles, or the line's mean and one standard deviation either side of it.
        shape : {"curve", "line"}
            The curve of ``plot("effect")``, or the best straight line: the simple slopes.

        Returns
        -------
        DataFrame
            ``value, estimate, std_error, conf_low, conf_high, pvalue``, each row with its own
            ordinary interval. The curve is NaN where an arm does not reach. With an exposure there
            is a curve for each of its levels, named in a last column, ``exposure``. It needs the
            rows, which a stored result lacks.
        """
        return effect_table(self._record, x, values, shape)

    def balance(self) -> pd.DataFrame:
        """Table 1: the covariates in each arm. With an instrument, the arms are the instrument's.

        Returns
        -------
        DataFrame
            ``variable, level, mean_treated, mean_control, sd_treated, sd_control, difference,
            difference_adjusted``. ``level`` is None for a number, and a level's mean is its share.
            The last two are the gap between the means over their pooled standard deviation, before
            and after weighting by the propensity.
        """
        return balance_frame(self._record)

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
        return self._record.where(null)

    def spillovers(self) -> pd.DataFrame:
        """How each arm's mean outcome changes with the exposure, covariates held fixed.

        Returns
        -------
        DataFrame
            ``arm, contrast, estimate, std_error, conf_low, conf_high, pvalue``: each level of the
            exposure against the first that the arm reaches, or the slope in a numeric exposure.
            With an instrument, the arms are the instrument's.
        """
        return self._record.spillovers()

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
        source = followups_of(self._record).source
        if source is None:
            raise HTEError(
                "A stored result keeps no rows, so it has no scores. Rerun hte_test on the data, "
                "and call scores() on its result."
            )
        if source.sample.about.index is None:
            raise HTEError(
                "scores() gives a number for every row, so it needs the data in memory and not "
                "in Dask. Pass data.compute(), or a sample of it, to hte_test."
            )
        with serial_blas():
            values = row_scores(source.study(lambda: None))
        return pd.Series(values, index=source.sample.about.index, name="score")

    def drivers(self) -> pd.DataFrame:
        """For each covariate term, a test that the effect varies with it, given the others.

        Returns
        -------
        DataFrame
            ``term, statistic, pvalue, pvalue_adjusted``. The adjusted p-values control the
            chance of flagging any term wrongly.
        """
        self._record.context.check_compared("the drivers")
        return pd.DataFrame(self._record.followups.get("drivers"))

    def predict(self, data: Any = None) -> pd.Series:
        """Each row's predicted effect, from the compared covariates.

        It is a shrunken fit of the patterns that ``constant`` tests, and averages to `ate`.
        Outside the sample's range of a term it stays level. It never exceeds the outcome's range.

        Parameters
        ----------
        data : DataFrame, optional
            Any table that `hte_test` takes, or one row as a Series. By default the rows used, with
            NaN for the others.

        Returns
        -------
        Series
            On the table's index, and lazy for Dask. NaN where a covariate is missing, unless the
            sample kept gaps in it. A level that the sample did not have is an error. One that it
            did not have in both arms is NaN, with a warning.
        """
        return predict(self._record, data)

    def predictor(self) -> Predictor:
        """The model behind `predict`, to be pickled and used later. It holds no rows.

        A term that calls a function of your own cannot be stored, and is refused by name.

        Returns
        -------
        Predictor
        """
        return predictor(self._record)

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
            use in place of `predict`. Unfitted clones of it are fitted.

        Returns
        -------
        Targeting
        """
        return targeting(self._record, groups, cost, learner)

    def plot(
        self,
        kind: str = "effect",
        x: str | None = None,
        ax: Any = None,
        *,
        joint: bool = True,
        scale: str = "difference",
        cuts: Mapping[str, Any] | None = None,
        shape: str = "curve",
    ) -> Any:
        """Draw the result. Needs matplotlib.

        Parameters
        ----------
        kind : {"effect", "subgroups", "slopes", "distribution", "overlap", "null"}
            The effect along a covariate; a forest plot of `subgroups`; the `slopes` per standard
            deviation; both outcome distributions and their difference; the propensities; a test's
            null distribution. Designs add ``"events"``, ``"dose"`` (the response curve, or one
            for each group of `x`) and ``"cutoff"`` (binned means, and the line on each side).
        x : str, optional
            The covariate for ``"effect"`` or the test for ``"null"``, by default the first. For
            ``"subgroups"``, the variables, as in ``"age + sex"``; by default a page of them.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.
        joint, scale, cuts
            For ``"subgroups"``, as in `subgroups`. Joint intervals cover the rows drawn.
        shape : {"curve", "line"}
            For ``"effect"``. The line is shaded where its interval leaves zero, which is Johnson
            and Neyman's region.

        Returns
        -------
        matplotlib Axes
        """
        check_unused("kind", kind, joint=joint, scale=scale, cuts=cuts)
        return draw(self._record, kind, x, ax, Choice(x, joint, scale, cuts), shape)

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
        """The summary, or one table by itself, ready for a report.

        Parameters
        ----------
        format : {"text", "markdown", "latex", "html"}
            The LaTeX needs no package, and the HTML no style sheet.
        table : {"tests", "slopes", "subgroups", "spillovers", "balance"}
            ``"tests"`` is the whole summary.
        by, joint, scale, cuts
            For ``"subgroups"``, as in `subgroups`.
        statistics : bool
            For ``"tests"``, add each test's method and statistic, and the standard error.

        Returns
        -------
        str
            One that a notebook shows as a table.
        """
        choice = Choice(by, joint, scale, cuts)
        check_table(table, choice, statistics)
        return write(table_document(self._record, table, choice, statistics), format)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        by: str | Sequence[str] | None = None,
        joint: bool = False,
        scale: str = "difference",
        cuts: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write a finished report: the answer, the methods, the tables, the plots and the call.

        It needs matplotlib, and for Word python-docx. An older file is replaced only once the new
        one is whole.

        Parameters
        ----------
        path : str or Path
            Ending in ``.docx``, ``.html``, ``.md`` or ``.tex``. The last two have their figures
            beside them, as in ``study-figure-1.png``.
        by, joint, scale, cuts
            For the table and the forest plot of the subgroups, as in `subgroups`. Here the
            intervals are by default ordinary ones, like those that the answer quotes.

        Returns
        -------
        Path
        """
        choice = Choice(by, joint, scale, cuts)
        return write_report(path, lambda: result_contents(self._record, choice))

    def _document(self) -> Document:
        return summary_document(self._record)

    def __copy__(self) -> "Result":
        """Nothing in a result can be changed, so a copy shares its rows; a pickle drops them."""
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        return write_state(record_state(self._record))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_record=record_from(read_state(state)))
