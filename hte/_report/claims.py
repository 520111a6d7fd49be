"""The words of each null, and the answer that follows from a result's tests.

The answer gives the average effect, what else was found, and then what was not. It holds no code,
so that it can be pasted into a report. A subgroup is named only after a rejection, and its figures
are a row of ``where()`` or of ``subgroups()``.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import pandas as pd

from hte._options import SIDE, response_order
from hte._report import words
from hte._report.record import Context, Record
from hte._report.subgroups import subgroup_table

MOST_NAMED = 4  # of the covariates, in a sentence
PICKED = "Groups picked for standing out tend to look more extreme than they are."


class Claim(NamedTuple):
    """The words of one null. A design's `Wording.claims` may replace any of them."""

    question: str  # to which a rejection answers yes
    hypothesis: str  # the null itself
    finding: str  # what its rejection shows
    brief: str  # the same in a comparison, whose results need not share their names
    absent: str  # ends "The data do not show that"


CLAIMS = {
    "average": Claim(
        "Is there an effect on average?",
        "the average effect is zero",
        "{cause} {moves} {measure}",
        "the average effect is {sign}",
        "{cause} changes {measure}",
    ),
    "zero": Claim(
        "Is {whose} affected?",
        "the effect is zero{every}",
        "{cause} has an effect{some}",
        "there is an effect{some}",
        "{whose} is affected",
    ),
    "constant": Claim(
        "Does the effect differ between subgroups{at_one}?",
        "{at_each}the effect is the same in every subgroup",
        "the effect differs {by_one}",
        "the effect differs between subgroups",
        "{it} differs {by}",
    ),
    "nonnegative": Claim(
        "Does {whose_mean} fall?",
        "the effect is zero or positive{every}",
        "{cause} lowers {measure}{some}",
        "the effect is negative{some}",
        "{it} is negative{in_any}",
    ),
    "nonpositive": Claim(
        "Does {whose_mean} rise?",
        "the effect is zero or negative{every}",
        "{cause} raises {measure}{some}",
        "the effect is positive{some}",
        "{it} is positive{in_any}",
    ),
    "dominance": Claim(
        "Do low outcomes become likelier{in_any}?",
        "treatment never {raises} {tail}{any}",
        "{cause} shifts part of the distribution of {outcome} downwards{some}",
        "part of the outcome's distribution shifts downwards{some}",
        "any part of the outcome's distribution shifts downwards{in_any}",
    ),
    "reverse-dominance": Claim(
        "Do high outcomes become likelier{in_any}?",
        "treatment never {lowers} {tail}{any}",
        "{cause} shifts part of the distribution of {outcome} upwards{some}",
        "part of the outcome's distribution shifts upwards{some}",
        "any part of the outcome's distribution shifts upwards{in_any}",
    ),
    "equal": Claim(
        "Does the distribution change{in_any}?",
        "treatment leaves the outcome's distribution unchanged{every}",
        "{cause} changes the distribution of {outcome}{some}",
        "the outcome's distribution changes{some}",
        "the outcome's distribution changes{in_any}",
    ),
    "exposure": Claim(
        "Does the effect depend on the exposure?",
        "the effect is the same at every exposure, covariates held fixed",
        "the effect depends on {exposure}",
        "the effect depends on the exposure",
        "{it} depends on {exposure}",
    ),
    "spillover": Claim(
        "Does the exposure move either arm's mean?",
        "in each arm, the mean outcome is the same at every exposure, covariates held fixed",
        "there are spillovers: within an arm, mean {outcome} changes with {exposure}",
        "there are spillovers",
        "there are spillovers",
    ),
    "proportional": Claim(
        "Does the effect in percent differ between subgroups{at_one}?",
        "{at_each}the effect is the same in percent in every subgroup",
        "the effect, in percent of mean {outcome}, differs between subgroups",
        "the effect, in percent of the mean outcome, differs between subgroups",
        "the effect in percent differs between subgroups",
    ),
}
# Past the first order, dominance is about a tail's mean, and not about chances.
_OF_HIGHER_ORDER = {
    "dominance": "Does {tail} {rise}{in_any}?",
    "reverse-dominance": "Does {tail} {fall}{in_any}?",
}
_SOURCES = {
    "neither": "neither the covariates nor {exposure} can be named as a source of variation",
    "covariates": "only the variation with the covariates is shown",
    "exposure": "only the variation with {exposure} is shown",
}
# The null about means that each null about distributions implies.
SIGN_OF = {"dominance": "nonnegative", "reverse-dominance": "nonpositive"}


def claim(context: Context, null: str, side: int = 0, **changed: str) -> Claim:
    """A null's words for one result. `side` is the sign of the change that was found."""
    subgroups, upper = has_subgroups(context), context.upper_tail
    named = 0 < len(context.variables) <= MOST_NAMED
    by = f"by {context.listed(context.variables, 'or')}" if named else "between subgroups"
    fields = {
        "cause": _cause(context),
        "measure": _measure(context),
        "outcome": context.outcome,
        "exposure": context.label(context.names.get("exposure", "")),
        "it": "the effect",
        "by": by,
        "by_one": by if len(context.variables) == 1 else "between subgroups",
        "whose": "any subgroup" if subgroups else "the mean",
        "whose_mean": "any subgroup's mean" if subgroups else "the mean",
        "every": " in every subgroup" if subgroups else " overall",
        "some": " in some subgroup" * subgroups,
        "any": ", in any subgroup" * subgroups,
        "in_any": " in any subgroup" * subgroups,
        "at_each": "at each exposure, " * bool(context.exposure),
        "at_one": " at one exposure" * bool(context.exposure),
        "tail": context.wording.any_tail,
        # Excesses over a level rise as shortfalls below it fall.
        "raises": "lowers" if upper else "raises",
        "lowers": "raises" if upper else "lowers",
        "rise": "fall" if upper else "rise",
        "fall": "rise" if upper else "fall",
        "moves": "raises" if side > 0 else "lowers",
        "sign": "positive" if side > 0 else "negative",
        "when": "later" if side > 0 else "sooner",
    }
    phrases = CLAIMS[null]._replace(**context.wording.claims.get(null, {}))
    if context.order > 1 and null in _OF_HIGHER_ORDER:
        phrases = phrases._replace(question=_OF_HIGHER_ORDER[null])
    return Claim(*(phrase.format(**fields | changed) for phrase in phrases))


def has_subgroups(context: Context) -> bool:
    return bool(context.compared or context.exposure)


def _cause(context: Context) -> str:
    """What has the effect. An unlabelled column's name may be no noun, as "treat" is not."""
    named = context.vocabulary.given(context.names["treatment"]) or "treatment"
    return context.wording.cause or (named if context.arms_are_plain else context.arm(0))


def _measure(context: Context) -> str:
    """What it has an effect on."""
    if context.wording.measure or not context.binary:
        return context.wording.measure or context.outcome
    stated = context.vocabulary.is_condition(context.names["outcome"])
    return f"the probability {'that' if stated else 'of'} {context.outcome}"


def side_of(record: Record, null: str) -> int:
    """The sign of the change in the outcome that a rejection shows, or 0 if it has none."""
    if null == "average":
        return 1 if record.ate.estimate > 0 else -1
    return SIDE.get(null, 0)


def _harms(context: Context, side: int) -> bool:
    return side == {"higher": -1, "lower": 1}.get(context.better or "")


def _judged(context: Context, side: int) -> str:
    """Ends a finding, if the user said which outcomes are good."""
    if not (side and context.better):
        return ""
    return ", which is harmful" if _harms(context, side) else ", which is a benefit"


def implied_by(record: Record, null: str, rejected: Collection[str]) -> list[str]:
    """The `rejected` nulls whose findings say more, and leave this one false too."""
    if null in ("zero", "equal"):
        of_means = ["average", "constant", "exposure", *SIGN_OF.values()]
        stronger = of_means + ["zero", *SIGN_OF] * (null == "equal")
    elif side := SIDE.get(null, 0):
        stronger = ["average"] * (side == side_of(record, "average")) + [SIGN_OF.get(null, "")]
    else:
        stronger = []
    return [each for each in stronger if each in rejected]


# The answer.


def answer(record: Record) -> list[str]:
    """The paragraphs that open a summary: the findings, and then what they rest on."""
    context = record.context
    tested = [test.null for test in record if not math.isnan(test.pvalue)]
    rejected = [null for null in tested if record[null].reject]
    new = [null for null in rejected if not implied_by(record, null, rejected)]
    new = sorted(new, key=lambda null: null not in ("constant", "exposure"))
    found = [finding(record, null) for null in new if null != "average"]

    # A one-sided test can find in everyone what the two-sided test of the average does not.
    denied = "average" in tested and not any(each.in_everyone for each in found)
    shown = True if "average" in rejected else False if denied else None
    sentences = [average_sentence(record, shown), *context.design.findings(record)]
    sentences += in_sentences(found)
    sentences += [context.wording.if_varies] * ("constant" in rejected)
    sentences += _holm(record, rejected)
    quoted = [row for each in found for row in each.rows]
    sentences += _not_shown(record, tested, rejected, quoted, len(sentences) == 1 and denied)
    if rejected and context.observational and not context.wording.assumption:
        arm = context.label(context.names.get("instrument", context.names["treatment"]))
        sentences.append(
            f"Unless {arm} was assigned at random, confounding could give the same findings."
        )
    return [*filter(None, [" ".join(filter(None, sentences)), context.wording.assumption])]


def average_sentence(
    record: Record, shown: bool | None, opening: str = "", rivals: bool = False
) -> str:
    """The average effect, after any `opening` words.

    `shown` says whether its test rejects; with None, the effect is only estimated. Of two arms
    that are `rivals`, neither is a control, so that neither can be said to harm.
    """
    context, ate, side = record.context, record.ate, side_of(record, "average")
    cause, against = _cause(context), ""
    if not (context.arms_are_plain or context.wording.cause):
        against = f"compared with {context.arm(1)},"
    if against and not shown:
        cause, against = f"{cause}, {against}", ""
    phrases, judged = claim(context, "average", side, cause=cause), _judged(context, side)
    if rivals and judged:
        judged = f", which favours {context.arm(_harms(context, side))}"

    among = context.whom and f" among {context.whom}"
    scope = context.wording.scope or f" on average{among}"
    size = record.number(ate.estimate)
    interval = f"({words.interval(ate, context.alpha, record.number)})"
    if context.binary:  # after the interval, which would otherwise be read in points too
        interval += f", or {words.like(100 * ate.estimate, 100 * ate.std_error)} percentage points"

    if shown is None:
        own = context.wording.scope
        text = f"the {'' if own else 'average '}effect of {cause} on {_measure(context)}"
        text += f"{own or among} is estimated at {size} {interval}"
    elif not shown:
        text = f"the data do not show that {phrases.absent}{scope}: the estimate is "
        text += f"{size} {interval}"
    elif side > 0:
        text = f"{phrases.finding} by {size}{scope} {interval}{judged}"
    else:  # with its sign, as every table has it
        text = f"{phrases.finding}{scope}{judged}: the effect is {size} {interval}"
    return words.capitalised(f"{opening}{against and f'{against} '}{text}.")


class Finding(NamedTuple):
    """What a rejection shows, and where."""

    sentence: str
    rows: tuple[Any, ...] = ()  # the effects on the mean that it quotes
    picked: bool = False  # whether a search chose them
    in_everyone: bool = False  # whether it is about the whole sample's mean


def in_sentences(found: list[Finding]) -> list[str]:
    """With one caution, after the last finding whose groups a search chose."""
    sentences, picked = [each.sentence for each in found], [each.picked for each in found]
    if any(picked):
        sentences.insert(len(picked) - picked[::-1].index(True), PICKED)
    return sentences


def finding(record: Record, null: str, opening: str = "") -> Finding:
    """For a rejected null other than the average. The sentence follows any `opening` words."""
    found = _finding(record, null)
    return found._replace(sentence=words.capitalised(opening + found.sentence))


def _finding(record: Record, null: str) -> Finding:
    context, side, ate = record.context, SIDE.get(null, 0), record.ate
    start, judged = claim(context, null, side).finding, _judged(context, side)
    if min(side * ate.conf_low, side * ate.conf_high) > 0:  # so no subgroup is the reason
        return Finding(f"{start}{judged}, as the average effect implies.")
    overall = claim(context, null, side, some="").finding
    one_sided = Finding(f"a one-sided test finds that {overall}{judged}.", in_everyone=True)
    if null in SIGN_OF.values() and not has_subgroups(context):
        return one_sided
    # The pattern of `zero` would read as a claim of variation. Holm's rule can take one back.
    withdrawn = null == "exposure" and record.source in ("neither", "covariates")
    if null == "zero" or withdrawn or f"where {null}" not in record.followups:
        return Finding(f"{start}{judged}.")
    table = located(record, null)
    if table is None:
        return Finding(f"{start}{judged}, though no one subgroup stands out.")
    if len(table) == 2:
        return _two_sides(record, null, table, start)

    (row,) = table.itertuples()
    rows: tuple[Any, ...]
    if math.isnan(row.threshold):
        if row.conditions == []:
            return one_sided if side else Finding(f"{start}.")
        if row.subgroup in _told(record):
            return Finding(f"{start}{judged}, most clearly for {row.printed}.")
        size, rows = f"the effect is {record.with_interval(row)}", (row,)
    else:
        tail = context.wording.tails[response_order(null, context.order) - 1]
        tail = tail.format(level=words.level(row.threshold))
        size, rows = f"{tail} changes by {words.with_interval(row, context.alpha)}", ()
    if row.conditions == []:
        return Finding(f"{overall}{judged}: most clearly, {size}.")
    return Finding(f"{start}{judged}, most clearly for {row.printed}, where {size}.", rows, True)


def located(record: Record, null: str) -> pd.DataFrame | None:
    """``where(null)`` with each group's `conditions` and `printed` label, if the result has it."""
    found = record.followups.available([f"where {null}"]).get(f"where {null}")
    if not (found and record[null].reject):
        return None
    conditions = found["conditions"]
    printed = [
        label if each is None else record.context.group(each)
        for label, each in zip(found["subgroup"], conditions, strict=True)
    ]
    return record.where(null).assign(conditions=conditions, printed=printed)


def _told(record: Record) -> set[str]:
    """The groups whose effects the sentence on `constant` has already given."""
    sides = located(record, "constant") if "constant" in record else None
    return set() if sides is None or len(sides) != 2 else set(sides["subgroup"])


def _two_sides(record: Record, null: str, table: pd.DataFrame, start: str) -> Finding:
    """The effect on each side of the strongest pattern."""
    context = record.context
    own = [context.exposure] if null == "exposure" else context.variables
    rows = list(table.itertuples())
    if rows[0].conditions is None:  # halves of a fitted index, which no reader could draw
        rows = _furthest_apart(record, own)
    if not rows:
        return Finding(f"{start}, though no one covariate accounts for it.")
    variables = [variable for variable, *_ in rows[0].conditions]
    if variables != own and set(variables) <= set(context.subgroup_variables):
        start += f", most clearly by {context.listed(variables)}"
    first, second = (f"{record.with_interval(row)} for {row.printed}" for row in rows)
    # One variable with two values has one contrast, which no search chose.
    single = all(row.conditions and row.conditions[0][1] == "=" for row in rows)
    picked = not (variables == own and single and table["conditions"][0] is not None)
    return Finding(f"{start}: it is {first}, against {second}.", tuple(rows), picked)


def _furthest_apart(record: Record, variables: list[Any]) -> list[Any]:
    """The groups most clearly below and above the average, of the variable that best divides them.

    The lowest and the highest estimate would usually be those of its smallest groups.
    """
    if "interaction" not in record.followups.available(["subgroups"]).get("subgroups", {}):
        return []
    table = subgroup_table(record, joint=False)
    table = table[table["variable"].isin(variables)].dropna(subset="conf_low")
    table = table[table["pvalue_interaction"] <= record.context.alpha]
    if table.empty:
        return []
    table = table[table["variable"] == table["variable"][table["pvalue_interaction"].idxmin()]]
    departure = (table["estimate"] - record.ate.estimate) / table["std_error"]
    ends = sorted({departure.idxmin(), departure.idxmax()})
    return list(table.loc[ends].itertuples()) if len(ends) == 2 else []


def _holm(record: Record, rejected: list[str]) -> Iterator[str]:
    """Only where reading the two tests together takes a finding back."""
    named = {None: 2, "both": 2, "neither": 0}.get(record.source, 1)
    if record.source and named < len({"constant", "exposure"}.intersection(rejected)):
        exposure = record.context.label(record.context.names["exposure"])
        source = _SOURCES[record.source].format(exposure=exposure)
        yield f"But allowing for both tests together (Holm's rule), {source}."


def _not_shown(
    record: Record, tested: list[str], rejected: list[str], quoted: list[Any], after_denial: bool
) -> Iterator[str]:
    """What the other tests do not show. Nothing is denied that a finding implies or suggests."""
    context = record.context
    sides = {side_of(record, null) for null in rejected}
    kept = [null for null in tested if null not in rejected and null != "average"]
    kept = [null for null in kept if not implied_by(record, null, rejected)]
    kept = [null for null in kept if not SIDE.get(null) or SIDE[null] not in sides]
    kept = [null for null in kept if SIGN_OF.get(null) not in kept]  # the table has the rest
    if len(kept) > 2:
        kept = [null for null in kept if null != "zero"]
    if "average" in tested and not has_subgroups(context):  # they would repeat the average's
        kept = [null for null in kept if null not in ("zero", *SIGN_OF.values())]
    if not kept:
        return
    clauses, it = [], "the effect"
    for null in kept:
        clause = claim(context, null, it=it).absent
        if null in SIGN_OF.values() and _harms(context, SIDE[null]) and has_subgroups(context):
            clause = "any subgroup is harmed"
        it = "it" if "{it}" in CLAIMS[null].absent else "the effect"
        clauses.append(f"that {clause}")
    start = "Nor do they show" if after_denial and not rejected else "The data do not show"
    one_sided = {SIDE.get(null, 0) for null in kept} - {0}
    if any(min(s * row.conf_low, s * row.conf_high) > 0 for s in one_sided for row in quoted):
        start = "Allowing for that, the data do not show"  # though an ordinary interval seems to
    yield f"{start} {', '.join(clauses[:-1])}{', or ' * (len(clauses) > 1)}{clauses[-1]}."
    if "constant" in kept and record.followups.available(["slopes"]) and record.spread:
        most = record.spread.conf_high
        if most < (1 if context.binary else math.inf):  # a larger bound would say nothing
            yield (
                "The effect may still vary: in a linear fit, its standard deviation across "
                f"subgroups could be up to {record.number(most)}."
            )
