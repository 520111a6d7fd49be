"""The paragraphs on methods in a report, and the works that they cite.

Every sentence must be true of the call that was made, so each is chosen by what the record holds.
A design says how its average effect is estimated, and what that assumes: see `Design.method`.
"""

from collections.abc import Iterator
from typing import NamedTuple

from hte._report import words
from hte._report.claims import has_subgroups
from hte._report.record import Context, Record, Test
from hte._report.subgroups import Choice


class Source(NamedTuple):
    authors: str  # as they are cited
    year: int
    reference: str


def _source(cited: str, authors: str, year: int, work: str) -> Source:
    return Source(cited, year, f"{authors} ({year}). {work}.")


AIPW = _source(
    "Robins et al.",
    "Robins, J. M., Rotnitzky, A. and Zhao, L. P.",
    1994,
    "Estimation of regression coefficients when some regressors are not always observed. Journal "
    "of the American Statistical Association 89(427), 846–866",
)
DOUBLE_SELECTION = _source(
    "Belloni et al.",
    "Belloni, A., Chernozhukov, V. and Hansen, C.",
    2014,
    "Inference on treatment effects after selection among high-dimensional controls. Review of "
    "Economic Studies 81(2), 608–650",
)
LATE = _source(
    "Imbens and Angrist",
    "Imbens, G. W. and Angrist, J. D.",
    1994,
    "Identification and estimation of local average treatment effects. Econometrica 62(2), 467–475",
)
OVERLAP = _source(
    "Li et al.",
    "Li, F., Morgan, K. L. and Zaslavsky, A. M.",
    2018,
    "Balancing covariates via propensity score weighting. Journal of the American Statistical "
    "Association 113(521), 390–400",
)
HOLM = _source(
    "Holm",
    "Holm, S.",
    1979,
    "A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics "
    "6(2), 65–70",
)
RESTRICTED_MEAN = _source(
    "Royston and Parmar",
    "Royston, P. and Parmar, M. K. B.",
    2013,
    "Restricted mean survival time: an alternative to the hazard ratio for the design and analysis "
    "of randomized trials with a time-to-event outcome. BMC Medical Research Methodology 13, 152",
)
STAGGERED = _source(
    "Callaway and Sant'Anna",
    "Callaway, B. and Sant'Anna, P. H. C.",
    2021,
    "Difference-in-differences with multiple time periods. Journal of Econometrics 225(2), 200–230",
)
PARTIALLY_LINEAR = _source(
    "Robinson",
    "Robinson, P. M.",
    1988,
    "Root-N-consistent semiparametric regression. Econometrica 56(4), 931–954",
)
DISCONTINUITY = _source(
    "Calonico et al.",
    "Calonico, S., Cattaneo, M. D. and Titiunik, R.",
    2014,
    "Robust nonparametric confidence intervals for regression-discontinuity designs. Econometrica "
    "82(6), 2295–2326",
)
DENSITY = _source(
    "McCrary",
    "McCrary, J.",
    2008,
    "Manipulation of the running variable in the regression discontinuity design: a density test. "
    "Journal of Econometrics 142(2), 698–714",
)
IMPUTATION = _source(
    "Borusyak et al.",
    "Borusyak, K., Jaravel, X. and Spiess, J.",
    2024,
    "Revisiting event-study designs: robust and efficient estimation. Review of Economic Studies "
    "91(6), 3253–3285",
)
# By method. These are the versions that the code follows.
PAPERS = {
    "crump": _source(
        "Crump et al.",
        "Crump, R. K., Hotz, V. J., Imbens, G. W. and Mitnik, O. A.",
        2008,
        "Nonparametric tests for treatment effect heterogeneity. Review of Economics and "
        "Statistics 90(3), 389–405",
    ),
    "lee-whang": _source(
        "Lee and Whang",
        "Lee, S. and Whang, Y.-J.",
        2009,
        "Nonparametric tests of conditional treatment effects. Slides, Universidad Carlos III de "
        "Madrid, 30 April",
    ),
    "hsu": _source(
        "Hsu",
        "Hsu, Y.-C.",
        2012,
        "Consistent tests for conditional treatment effects. Working paper, University of Missouri "
        "at Columbia, 15 March",
    ),
    "maier": _source(
        "Maier",
        "Maier, M.",
        2007,
        "Double robust semiparametric efficient tests for distributional treatment effects under "
        "the conditional independence assumption. Working paper, ZEW Mannheim, 14 February",
    ),
    "owusu": _source(
        "Owusu",
        "Owusu, J.",
        2024,
        "A nonparametric test of heterogeneous treatment effects under interference. "
        "arXiv:2410.00733",
    ),
}


class Citations:
    """Writes citations, and remembers them for the list of references."""

    def __init__(self) -> None:
        self.references: set[str] = set()

    def __call__(self, *sources: Source) -> str:
        """As in "(Holm, 1979)"."""
        self.references |= {each.reference for each in sources}
        return "(" + "; ".join(f"{each.authors}, {each.year}" for each in sources) + ")"

    def named(self, source: Source) -> str:
        """As in "Holm (1979)"."""
        self.references.add(source.reference)
        return f"{source.authors} ({source.year})"


def method_paragraphs(record: Record, choice: Choice | None, cite: Citations) -> list[str]:
    """The estimate, and then the inference. `choice` is that of the subgroups, if any are shown."""
    context = record.context
    inference = [*_errors(record), *_tests(record, cite), *(_subgroups(choice) if choice else ())]
    inference.append(
        f"Tests are at the {words.percent(context.alpha)} level, with no adjustment for the "
        "number of hypotheses."
    )
    return [" ".join(context.design.method(record, cite)), " ".join(inference)]


def two_arms(record: Record, cite: Citations) -> Iterator[str]:
    """How the effect is estimated where treated rows are compared with controls."""
    context, names = record.context, record.context.names
    instrument = context.label(names["instrument"]) if "instrument" in names else ""
    estimand = {
        "all": "average treatment effect",
        "treated": "average treatment effect on the treated",
        "overlap": "average treatment effect with overlap weights",
    }[context.target]
    if context.target == "overlap":
        estimand += f" {cite(OVERLAP)}"
    if instrument:
        yield (
            f"The estimate is the effect among {context.whom} {cite(LATE)}: the effect of the "
            f"instrument, {instrument}, on the outcome over its effect on the treatment taken."
        )
    subject = "Each of those" if instrument else f"The {estimand}"
    exposure = [names["exposure"]] if "exposure" in names else []
    adjusted = context.covariates or exposure or names.keys() & {"strata", "propensity"}
    if not (context.doubly_robust and adjusted):
        yield f"{subject} was estimated by the difference between the arms' means, unadjusted."
    else:
        yield (
            f"{subject} was estimated by augmented inverse propensity weighting, which is doubly "
            f"robust {cite(AIPW)}."
        )
        if context.covariates or exposure:
            terms = context.listed([*context.covariates, *exposure])
            yield f"In each arm the outcome was regressed on {terms}{with_strata(context)}."
            yield flexible(cite)
        yield _propensity(context)
    random = as_good_as_random(context)
    if instrument:
        yield instrument_assumption(random)
    else:
        yield f"The estimate is causal if treatment was {random}."


def as_good_as_random(context: Context) -> str:
    given = ["the covariates"] * bool(context.covariates and context.doubly_robust)
    given += ["the stratum"] * ("strata" in context.names)
    given += ["the known propensity"] * ("propensity" in context.names)
    return "as good as randomly assigned" + (f", given {words.joined(given)}" if given else "")


def instrument_assumption(random: str) -> str:
    return (
        f"The estimate is causal if the instrument was {random}, if it affects the outcome only "
        "through the treatment, and if it moves nobody's treatment the opposite way."
    )


def with_strata(context: Context) -> str:
    name = context.names.get("strata")
    return f", with a level for each stratum of {context.vocabulary.within(name)}" if name else ""


def flexible(cite: Citations) -> str:
    """What the default adjustment adds to the formula's own columns."""
    return (
        "The adjustment could also use powers and products of the covariates, as far as the "
        f"sample's size allowed, and terms chosen by double selection {cite(DOUBLE_SELECTION)}."
    )


def _propensity(context: Context) -> str:
    names = context.names
    if "propensity" in names:
        return f"The propensity score was known, and given by {context.label(names['propensity'])}."
    if context.propensity is not None:
        return f"The propensity score was known to be {context.propensity:g}."
    if "strata" in names and not context.observational:
        strata = context.vocabulary.within(names["strata"])
        return f"The propensity score was the arm's share of each stratum of {strata}."
    return f"The propensity score came from a logistic regression{with_strata(context)}."


def _errors(record: Record) -> Iterator[str]:
    context, names = record.context, record.context.names
    if "weights" in names:
        yield f"All estimates use the sampling weights {context.label(names['weights'])}."
    if record.n_clusters:
        by = context.label(names["cluster"]) if "cluster" in names else "unit"
        yield f"Standard errors are clustered by {by} ({record.n_clusters:,} clusters)."
    else:
        yield "Standard errors are robust to unequal variances."


def _tests(record: Record, cite: Citations) -> Iterator[str]:
    """A sentence for each method that gave a p-value, then one on the draws."""
    context = record.context
    tests = [test for test in record if test.null in record.null_distributions]
    by_method: dict[str, list[Test]] = {}
    for test in (test for test in tests if test.null != "average"):
        by_method.setdefault(_described(context, test, cite), []).append(test)
    if has_subgroups(context):
        yield f"Subgroups are defined by {context.listed(context.subgroup_variables)}."
    for how, some in by_method.items():
        nulls = ", and ".join(f"that {test.hypothesis} (“{test.null}”)" for test in some)
        were = "hypotheses {}, were" if len(some) > 1 else "hypothesis {} was"
        yield f"The {were.format(nulls)} tested by {how}."
    if drawn := [test for test in tests if record.null_distributions[test.null]["draws"]]:
        own = all(test.method not in PAPERS for test in drawn)
        draws = f"{context.n_boot:,} draws" + " of a wild bootstrap" * own
        seed = f" (seed {context.seed})" * (context.seed is not None)
        search = ", which allows for the search over subgroups" * (own and has_subgroups(context))
        whose = words.joined([f"“{test.null}”" for test in drawn])
        if len(drawn) == sum(map(len, by_method.values())) > 1:
            whose = "these tests"
        yield f"P-values for {whose} come from {draws}{seed}{search}."


def _described(context: Context, test: Test, cite: Citations) -> str:
    """The default tests are the package's own, so a paper is credited only with their idea."""
    if test.method in PAPERS:
        return f"the method of {cite.named(PAPERS[test.method])}"
    if test.method == "scan":
        credit = f"{cite.named(PAPERS['lee-whang'])} and {cite.named(PAPERS['hsu'])}"
        return f"hte's scan for the largest violation, which builds on {credit}"
    if test.null in ("exposure", "spillover"):
        credit = f", after {cite.named(PAPERS['owusu'])}" if test.null == "exposure" else ""
        return f"hte's series test of the terms in the exposure{credit}"
    if not has_subgroups(context):
        return "hte's series test, in the whole sample"
    if test.details.get("form") == "Wald":
        return f"a Wald test of a series of interactions, after {cite.named(PAPERS['crump'])}"
    return (
        "hte's series test, which pools the evidence for many patterns of interaction and builds "
        f"on {cite.named(PAPERS['crump'])}"
    )


def _subgroups(choice: Choice) -> Iterator[str]:
    shared = {"difference": "effect", "ratio": "ratio", "odds": "odds ratio"}[choice.scale]
    held = "hold jointly over the table" if choice.joint else "are not adjusted for each other"
    yield (
        f"The subgroups' intervals {held}, and each variable's interaction p-value is from a Wald "
        f"test that its groups share one {shared}."
    )
