"""What a result holds, and all that its text and its plots may read.

A `Record` has the tests and the follow-ups. Its `Context` says what they are about, and the
context's `Wording` has the phrases in which designs differ.
"""

import math
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np
import pandas as pd

from hte._errors import DataError, Dropped, HTEError, Note, listed
from hte._report import words
from hte._report.labels import EVERYONE, Condition, Labels

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_PLAIN_LOG = re.compile(r"(?:I\()?(?:np\.|numpy\.)?(log|log2|log10)\(([^()+,-]+)\)\)?")
_ANY_LOG = re.compile(r"\b(ln|log|log2|log10|log1p|logit|asinh|arcsinh)\s*\(")
# For each target: without an instrument, and with one.
_WHOM = {
    "all": ("", "compliers"),
    "treated": ("the treated", "treated compliers"),
    "overlap": ("those who could be in either arm", "compliers who could be in either arm"),
}
_YES_AND_NO = (["1", "0"], ["1.0", "0.0"], ["true", "false"], ["yes", "no"], ["y", "n"])
_WHERE = ["subgroup", "nobs", "estimate", "std_error", "conf_low", "conf_high"]


class _Misuse(HTEError):
    def __reduce__(self) -> tuple[Any, ...]:
        return HTEError, self.args


class NoSuchTest(_Misuse, KeyError):
    __str__ = HTEError.__str__  # KeyError would quote the message


class SeveralTests(_Misuse, AttributeError):
    pass


class _Frozen(dict[str, Any]):
    """A read-only mapping that prints, compares and pickles as a dict."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A result's details are read-only; copy them with dict().")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass(frozen=True)
class Test:
    """One test.

    Attributes
    ----------
    null : str
        The null's name, such as ``"constant"``.
    method : str
        The method that tested it.
    statistic : float
        NaN if the p-value is.
    pvalue : float
        NaN if the data could not support the test; ``details["reason"]`` then says why.
    df : number or None
        Degrees of freedom, for a statistic that has them.
    reject : bool
        Whether the p-value is at most ``alpha``.
    hypothesis : str
        The null in words.
    details : mapping
        The method's own numbers.
    """

    __module__ = "hte"
    __test__ = False  # not a test class, whatever pytest makes of the name

    null: str
    method: str
    statistic: float
    df: int | float | None
    pvalue: float
    reject: bool
    hypothesis: str
    details: Mapping[str, Any] = field(hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "details", _Frozen(self.details))

    def __reduce__(self) -> tuple[Any, ...]:
        return Test, tuple(vars(self).values())


@dataclass(frozen=True)
class Estimate:
    """An effect, with its interval at the level ``1 - alpha``.

    Its members are the floats ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
    """

    __module__ = "hte"

    estimate: float
    std_error: float
    conf_low: float
    conf_high: float


def package_version() -> str:
    """Looked up, since importing the package from here would make a circle."""
    return str(sys.modules["hte"].__version__)


def not_stored(what: str) -> HTEError:
    return HTEError(
        f"This result was stored by an earlier version of hte, which did not keep {what}. "
        "Rerun hte_test on the data."
    )


class Logarithm(NamedTuple):
    """An outcome that is the logarithm, to some `base`, `of` a column or a product of columns."""

    base: float
    of: str


class Fact(NamedTuple):
    """One labelled line under the table of questions."""

    label: str
    text: str
    tally: str = ""  # such as "79 clusters", which a comparison drops if its results differ in it
    only_in: str = ""  # "summary" or "comparison", for a line that the other leaves out

    @property
    def in_full(self) -> str:
        return f"{self.text} ({self.tally})" if self.tally else self.text


@dataclass(frozen=True)
class Wording:
    """The phrases in which designs differ. The defaults are those of two arms.

    A phrase with a {field} is filled in when it is printed. A result does not store its wording,
    but asks its design for it when it is loaded.
    """

    # The answer opens "{cause} raises {measure} by 1.5{scope}". `Context` fills in an empty phrase.
    outcome: str = ""  # in titles and on axes
    cause: str = ""
    measure: str = ""
    scope: str = ""  # with its leading space
    whom: str = ""  # whose effect it is
    effect_name: str = ""  # for a title or an axis

    differences: str = ""  # a sentence on what an effect is
    ratio_of: str = ""  # ends "Effects are ratios of"
    no_ratio: str = ""  # why there are no ratios, and what to do instead
    rows: str = "rows"  # what the sample's rows are
    sample: str = ""  # how a table's key gives the sample, if not as a count of rows

    # The arms and their means.
    has_arms: bool = True  # without them, nothing is counted or averaged by arm
    arm_headings: tuple[str, str] = ("Treated", "Control")
    means_label: str = ""  # if not "Mean" and the outcome
    means: str = "{treated} with treatment, {control} without{whose}"  # empty for no such line
    effect_label: str = "Average effect"
    mean: str = "mean"
    geometric_mean: str = "geometric mean"
    arm_heading: str = "mean (n)"
    arms_key: str = "Each arm shows its adjusted {mean}{among}, and its rows."
    counts_key: str = ""  # how to read a table's counts, where they are not plain
    balance_key: str = ""  # how to read the table of covariates, where its rows are not plain
    arm_names: tuple[str, ...] = ()  # in the plot of overlap, if not the treatment's labels
    compared_means: str = "means"  # in the key of a comparison
    compared_aside: str = ""  # added there, if other designs share the table

    # The nulls and the findings.
    claims: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # see `claims.CLAIMS`
    tails: tuple[str, ...] = ()  # by order, what dominance compares at a {level}
    any_tail: str = ""  # the same at any level, for the call's order
    if_varies: str = ""  # follows the finding that the effect varies

    # What the effects rest on. It takes the place of the caution about confounding.
    assumption: str = ""  # in a summary
    brief_assumption: str = ""  # under a table
    compared_assumption: str = ""  # in a comparison, for the results named in {whose}


class DesignReport(Protocol):
    """The lines and the plots that a design adds. `_designs.design.Design` explains each."""

    name: str
    refused_nulls: Mapping[str, str]

    def worded(self, context: "Context") -> "Context": ...
    def findings(self, record: "Record") -> Iterator[str]: ...
    def checks(self, record: "Record") -> Iterator[tuple[str, Test]]: ...
    def outcome_facts(self, record: "Record") -> Iterator[Fact]: ...
    def sample_facts(self, record: "Record") -> Iterator[Fact]: ...
    def effect_facts(self, record: "Record") -> Iterator[Fact]: ...
    def pooled_facts(self, records: Collection["Record"]) -> dict[str, str]: ...
    def plots(self) -> Mapping[str, Callable[..., Any]]: ...
    def method(self, record: "Record", cite: Any) -> Iterator[str]: ...
    def figures(self, record: "Record") -> Iterator[tuple[str, str, str]]: ...


@dataclass(frozen=True)
class Context:
    """What a result is about: the columns, the options, and what was learned of the outcome."""

    design: DesignReport
    design_facts: dict[str, Any]  # built-in values, which the design recorded for itself

    names: dict[str, str]  # the user's name for each role in use
    labels: list[str]  # of the treated and the control arm
    covariates: list[str]  # the terms that are adjusted for
    compared: list[str]  # the terms over which effects are compared
    variables: list[str]  # the variables within those
    variables_of: dict[str, list[str]]  # each term's
    exposure: str | None
    exposure_levels: tuple[Any, ...] | None
    dropped: list[Dropped]
    n_strata: int | None

    target: str
    propensity: float | None  # if it is a known constant
    alpha: float
    n_boot: int
    seed: int | None  # None in the oldest stored results
    order: int
    upper_tail: bool  # whether dominance compares excesses, and not shortfalls
    better: str | None

    estimator: str  # of the average effect
    observational: bool  # whether the covariates predict the arm
    first_stage: tuple[float, float] | None  # an instrument's, with its standard error
    two_values: list[float] | None  # the outcome's, if it has no others
    never_negative: bool
    looks_logged: bool  # to judge by the outcome's name
    warnings: list[Note]
    absorbed: list[str] = field(default_factory=list)  # variables that the stratum and the arm fix
    vocabulary: Labels = field(default_factory=Labels)
    case: str = field(default="", compare=False)  # its label, if the call gave a comparison
    # As code, with an argument a line; empty in formats 1 to 3, like the next.
    call: str = field(default="", compare=False)
    version: str = ""  # of the package that made it
    wording: Wording = Wording()

    def label(self, term: str) -> str:
        """The words for a column, or for a term as it was written."""
        return self.vocabulary.name(term)

    def level_label(self, term: str, value: Any) -> str:
        return self.vocabulary.level(term, value)

    def group(self, conditions: Sequence[Condition]) -> str:
        """The words for the rows that meet all the `conditions`."""
        return self.vocabulary.group(conditions)

    def listed(self, terms: Iterable[str], word: str = "and") -> str:
        """The labels of some terms, within a sentence."""
        return words.some(list(dict.fromkeys(map(self.label, terms))), word)

    @property
    def outcome(self) -> str:
        return self.wording.outcome or self.label(self.names["outcome"])

    @property
    def treatment(self) -> str:
        return self.label(self.names["treatment"])

    @property
    def arms(self) -> list[str]:
        """The treated and the control level, in the user's words."""
        return [self.level_label(self.names["treatment"], label) for label in self.labels]

    @property
    def arms_are_plain(self) -> bool:
        """Whether they are only 1 and 0 or yes and no, and so need no naming in a sentence."""
        arms = [arm.lower() for arm in self.arms]
        return arms in _YES_AND_NO or not self.wording.has_arms

    def arm(self, place: int) -> str:
        """The treated arm (0) or the control (1), as in "treat = 1"; a word stands by itself."""
        meaningless = sorted(map(str.lower, self.arms), reverse=True) in _YES_AND_NO
        if not meaningless and all(re.search(r"[^\W\d]{2}", arm) for arm in self.arms):
            return self.arms[place]
        return self.vocabulary.condition(self.names["treatment"], "=", self.labels[place])

    @property
    def whom(self) -> str:
        """Whose effect is estimated; empty for everyone."""
        return self.wording.whom or _WHOM[self.target]["instrument" in self.names]

    @property
    def effect_name(self) -> str:
        among = self.whom and f" among {self.whom}"
        arms = "" if self.arms_are_plain else " ({} vs {})".format(*self.arms)
        usual = f"effect of {self.treatment}{arms} on {self.outcome}{among}"
        return self.wording.effect_name or usual

    @property
    def lost(self) -> list[Dropped]:
        """The rows that were dropped, with labels for the columns that had gaps."""
        return [each._replace(detail=self.vocabulary.within(each.detail)) for each in self.dropped]

    @property
    def level(self) -> str:
        """That of the intervals, as in "95%"."""
        return words.percent(1 - self.alpha)

    @property
    def subgroup_variables(self) -> list[str]:
        """The variables compared over, then any exposure."""
        return [*self.variables, *filter(None, [self.exposure])]

    @property
    def binary(self) -> bool:
        return self.two_values == [0, 1]

    @property
    def doubly_robust(self) -> bool:
        return self.estimator == "doubly robust"

    @property
    def logarithm(self) -> Logarithm | None:
        """None with a sum inside, as in log(wage + 1): that effect depends on the units."""
        found = _PLAIN_LOG.fullmatch(self.names["outcome"].strip())
        return Logarithm(_BASES[found[1]], self.label(found[2].strip())) if found else None

    @property
    def is_logged(self) -> bool:
        """Whether the outcome's zero is an accident of the units. Not so I(log(wage) > 3)."""
        return _ANY_LOG.search(self.names["outcome"]) is not None and not self.binary

    @property
    def absorption(self) -> str:
        """Why the effect is not compared over a variable that is `absorbed`."""
        strata = self.names["strata"]
        return f"within {strata} the arm fixes it; make {strata} the cluster, and leave strata= out"

    def check_compared(self, what: str) -> None:
        if self.absorbed and not self.compared:
            raise DataError(f"Cannot give {what} of {', '.join(self.absorbed)}: {self.absorption}.")
        if self.covariates and not self.compared:
            raise DataError(
                f'Cannot give {what}: with by="1", which method="maier" implies, the effect is '
                "compared over no covariate. Rerun hte_test with by= naming some, or without it."
            )


class Answers(Protocol):
    """The follow-ups by name, each computed when first asked for: see `_result.followups`."""

    unread: str | None

    def __contains__(self, key: str) -> bool: ...
    def get(self, key: str) -> dict[str, Any]: ...
    def available(self, keys: Iterable[str]) -> dict[str, dict[str, Any]]: ...
    def computed(self, what: str, recipe: Callable[..., Any]) -> dict[str, Any]: ...
    def varied(self, cuts: Mapping[str, list[Any]], odds: bool) -> "Answers": ...


@dataclass(frozen=True, eq=False)
class Record:
    """One two-arm analysis. `Result` documents the members that users see."""

    nobs: int
    n_treated: int
    n_control: int
    n_clusters: int | None
    n_dropped: int
    notes: tuple[Note, ...]  # the warnings among them
    ate: Estimate
    source: str | None
    tests: tuple[Test, ...]
    # For each null that was tested: its draws or reference law, the observed value and its axis.
    null_distributions: dict[str, dict[str, Any]]
    context: Context
    followups: Answers

    def __iter__(self) -> Iterator[Test]:
        return iter(self.tests)

    def __len__(self) -> int:
        return len(self.tests)

    def __contains__(self, null: object) -> bool:
        return any(null in (test, test.null) for test in self)

    def __getitem__(self, null: str) -> Test:
        for test in self:
            if test.null == null:
                return test
        raise NoSuchTest(
            f"This result has no test {null!r}; it has {listed((t.null for t in self), 9)}. "
            "Ask for others with null=."
        )

    def number(self, value: float) -> str:
        """An effect or a mean in the outcome's units. All get the average effect's digits."""
        return words.like(value, self.ate.std_error)

    def with_interval(self, found: Any) -> str:
        """An estimate in the outcome's units, or a row of a table, for a sentence."""
        return words.with_interval(found, self.context.alpha, self.number)

    @property
    def unit_noun(self) -> str:
        """What the independent units are."""
        return "clusters" if self.n_clusters else "rows"

    @property
    def arm_rows(self) -> list[int]:
        """The treated and the control rows behind the average effect."""
        means = self.followups.available(["means"]).get("means")
        return list(means["rows"] if means else [self.n_treated, self.n_control])

    @property
    def ratio(self) -> Estimate | None:
        if log := self.context.logarithm:
            ate, unit = self.ate, math.log(log.base)
            with np.errstate(over="ignore"):
                size, low, high = np.exp(
                    unit * np.array([ate.estimate, ate.conf_low, ate.conf_high])
                )
            return Estimate(
                float(size), float(size) * unit * ate.std_error, float(low), float(high)
            )
        without = self.context.is_logged or not self.context.wording.has_arms
        found = None if without else self.followups.get("means")["ratio"]
        return found and Estimate(*found)

    @property
    def spread(self) -> Estimate | None:
        if not self.context.compared:
            return None
        try:
            return Estimate(*self.followups.get("slopes")["spread"])
        except DataError:
            return None

    def slopes(self, alone: bool = False) -> pd.DataFrame:
        """With each column's standard deviation ``sd``, its ``printed`` name and its ``kind``."""
        self.context.check_compared("the slopes")
        found = self.followups.get("slopes of each term" if alone else "slopes")
        table = pd.DataFrame({k: v for k, v in found.items() if k not in ("spread", "compares")})
        return table.assign(printed=self._contrasts(found, "printed"))

    def _contrasts(self, found: dict[str, Any], column: str) -> list[str]:
        """A table's row labels in the user's words. An older result has no labels to use."""
        vocabulary, own = self.context.vocabulary, found[column]
        pairs = zip(own, found.get("compares", [None] * len(own)), strict=True)
        return [
            vocabulary.contrast(*two) if two else vocabulary.within(name) for name, two in pairs
        ]

    def where(self, null: str) -> pd.DataFrame:
        if not self[null].reject:
            raise HTEError(
                f'null="{null}" was not rejected, so there is no place where it fails. subgroups() '
                "gives the effects that were estimated."
            )
        if f"where {null}" not in self.followups:
            raise HTEError(
                f'This result does not say where null="{null}" fails. Only a default test, other '
                "than average, spillover and proportional, does so, unless an earlier version of "
                'hte stored it. Rerun hte_test with method="auto", or see subgroups().'
            )
        found = self.followups.get(f"where {null}")
        level = math.nan if found["threshold"] is None else found["threshold"]
        table = pd.DataFrame({name: found[name] for name in _WHERE})
        if found["subgroup"] == [EVERYONE] and math.isnan(level) and self.context.doubly_robust:
            table = table.assign(**vars(self.ate))  # one quantity has one interval
        return table.assign(threshold=level)

    def contrast_number(self, row: Any) -> Callable[[float], str]:
        """Writes a row of `spillovers`, which is per unit of the exposure if that is a number."""
        if self.context.exposure_levels:
            return self.number
        return lambda value: words.like(value, row.std_error)

    def spillovers(self, printed: bool = False) -> pd.DataFrame:
        """With `printed`, the contrasts are in the user's words."""
        if self.context.exposure is None:
            raise HTEError(
                "Spillovers need an exposure in the formula, as in 'y ~ treat | x || cluster + "
                "exposure'; hte.treated_share makes the usual one. This result has subgroups(), "
                "slopes() and drivers()."
            )
        found = self.followups.get("spillovers")
        table = pd.DataFrame(found).drop(columns="compares", errors="ignore")
        return table.assign(contrast=self._contrasts(found, "contrast")) if printed else table
