"""Give every column its role, and check that none has two.

`read_formula` turns the formula, and the options that name columns, into one `Roles` for each
outcome. It needs only the columns' names, so every mistake here is found before a row is read.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hte._errors import FormulaError, HTEError
from hte._input.formula import engines
from hte._input.formula.engines import TermCodes, adds_conditions, syntax_fault
from hte._input.formula.names import Names, typed
from hte._input.formula.syntax import FormulaParts, cut, one_per_outcome, scan, split

CARRIED = ("event", "running")  # roles whose numbers travel with the rows, for a design to read
_THRESHOLD = re.compile(r"I\(\s*\w+\s*[<>]=?\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*\)")
# Pairs of roles that one column cannot have.
_EXCLUSIVE = {
    "outcome": ("treatment", "event", "instrument", "exposure", "cluster", "running"),
    "event": ("treatment",),
    "treatment": ("cluster", "exposure", "running"),
    "cluster": ("exposure",),
}


@dataclass(frozen=True)
class Roles:
    """A formula and its options in aliases.

    `single` maps each one-column role in use (outcome, treatment, cluster, exposure, weights,
    instrument, propensity, event, running) to its code; a cluster's may join several with colons.
    `by` is None when effects are compared over all the covariates. `dotted` holds the columns that
    only ``.`` brought in. `strata` holds the columns whose labels together give the strata.
    """

    parts: FormulaParts
    names: Names
    engine: str
    single: dict[str, str]
    covariates: list[TermCodes]
    by: list[TermCodes] | None
    dotted: frozenset[str]
    strata: tuple[str, ...] = ()
    panel: tuple[str, ...] = ()  # the unit's column and the period's
    dose: bool = False  # whether the treatment is a quantity, written Dose(...)
    cross_sections: tuple[str, ...] = ()  # the group's column and the period's

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that only a design reads."""
        return self.panel + self.cross_sections

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(f for term in self.covariates + (self.by or []) for f in term))

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The codes whose labels, taken together, give the clusters and the strata."""
        cluster = tuple(cut(self.single["cluster"], {":"})) if "cluster" in self.single else ()
        return {role: of for role, of in (("cluster", cluster), ("strata", self.strata)) if of}

    @property
    def codes(self) -> list[tuple[str, str]]:
        """Each piece of Python that the analysis runs, after its role."""
        each = {role: (code,) for role, code in self.single.items()} | {"covariate": self.factors}
        each = {"dose" if self.dose and k == "treatment" else k: v for k, v in each.items()}
        return [(role, code) for role, codes in (each | self.groups).items() for code in codes]

    @property
    def used(self) -> list[str]:
        return self.names.used(" ".join(code for _, code in self.codes))

    @property
    def carried(self) -> list[str]:
        """The roles whose numbers only a design reads, in the order of `Block.carried`."""
        return [role for role in CARRIED if role in self.single]

    def label(self, role: str) -> str:
        return self.names.restore(self.single[role])

    def refuse_dates(self, is_date: Callable[[str], bool]) -> None:
        """A date in Surv() would be taken for the days since 1970."""
        for role in ("outcome", "event") if "event" in self.single else ():
            if is_date(self.single[role]):
                raise FormulaError(
                    f"{self.label(role)!r} holds dates, but Surv() takes the time since follow-up "
                    "began, and a 0/1 event. Subtract the start, as in Surv(end - start, event)."
                )


def read_formula(formula: str, columns: Sequence[str], *settings: Any) -> list[Roles]:
    """Each outcome's roles; `settings` are those of `read_roles`. ``.`` stands for no outcome."""
    formulas = one_per_outcome(formula, columns)
    every = cut(formula, {"~"})[0] if len(formulas) > 1 else None
    alone = [read_roles(own, columns, *settings, outcomes=every) for own in formulas]
    if len(alone) == 1:
        return alone
    apart = {
        each.names.columns[key]
        for each in alone
        for key in each.names.used(f"{each.single['outcome']} {each.single.get('event', '')}")
    }
    return [read_roles(own, columns, *settings, apart=apart) for own in formulas]


def read_roles(
    formula: str,
    columns: Sequence[str],
    scope: Mapping[str, Any],
    engine: str,
    by: str | None,
    extra: Mapping[str, str | tuple[str, ...]],
    indexed: Sequence[str] = (),
    *,
    apart: Collection[str] = (),
    outcomes: str | None = None,
) -> Roles:
    """Read `formula`; `extra` maps weights, instrument, propensity and strata to their columns.

    ``.`` leaves out the columns `apart`, which are those of the call's other outcomes.
    `outcomes` is the text of them all, which a suggested formula keeps.
    """
    parts = split(formula, columns)
    names = Names(columns, scope, engines.transforms(engine), indexed)
    texts = {role: getattr(parts, role) for role in ("outcome", "treatment", "cluster", "exposure")}
    single = _read_surv(parts.outcome, names)
    dose = _read_dose(parts.treatment, names)
    single |= {k: names.translate(v) for k, v in texts.items() if k == "outcome" and not single}
    single |= {"treatment": dose} if dose else {}
    single |= {k: names.translate(v) for k, v in texts.items() if v is not None and k not in single}
    single |= {
        role: names.column(column) for role, column in extra.items() if isinstance(column, str)
    }
    strata = tuple(map(names.column, extra.get("strata", ())))
    panel, sections, _ = (
        tuple(map(names.column, extra.get(role, ())))
        for role in ("panel", "cross_sections", "counts")
    )
    for role, joined in single.items():
        for code in cut(joined, {":"}) if role == "cluster" else [joined]:
            if not names.used(code):
                raise FormulaError(
                    f"The {role}, {names.restore(code)!r}, uses no column of the data."
                )
            _check_python(code, names)
    taken = {*names.columns.values(), *apart}
    others = [column for column in columns if column not in taken]
    covariates = _terms(parts.covariates, names, engine, others)
    written = names.used(names.translate(parts.covariates, []))
    in_covariates = names.used(" ".join(f for term in covariates for f in term))
    _check_overlap(replace(parts, outcome=outcomes or parts.outcome), names, single, covariates)
    _check_strata(names, single, strata)
    compared = None
    if by is not None:
        compared = _terms(by, names, engine, [names.columns[alias] for alias in in_covariates])
        for alias in names.used(" ".join(f for term in compared for f in term)):
            if alias not in in_covariates:
                raise FormulaError(
                    f"by= names {names.restore(alias)!r}, which is not among the covariates. "
                    "Add it to the formula after the bar."
                )
        if set(map(frozenset, compared)) == set(map(frozenset, covariates)):
            compared = None
    dotted = frozenset(in_covariates) - frozenset(written)
    return Roles(
        parts,
        names,
        engine,
        single,
        covariates,
        compared,
        dotted,
        strata,
        panel,
        bool(dose),
        sections,
    )


def _terms(text: str, names: Names, engine: str, others: Sequence[str]) -> list[TermCodes]:
    """The terms of the covariates or of by=; `others` are the columns that ``.`` stands for."""
    if len(cut(text, {"~", "|", "||"})) > 1:
        raise FormulaError(f"by= takes terms such as 'age + educ', without ~ or |; got {text!r}.")
    code = names.translate(cut(text, ())[0], others)
    try:
        terms = engines.parse(code, engine)
    except HTEError:
        raise
    except Exception as error:  # each engine has its own error types
        reason = names.restore(str(error).partition("\n")[0])
        raise FormulaError(f"Cannot read the terms {text!r}: {reason}") from None
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        if not names.used(factor):
            raise FormulaError(
                f"The term {names.restore(factor)!r} in {text!r} uses no column of the data. "
                "Wrap arithmetic in I(), and a column named by a number in backticks."
            )
        _check_python(factor, names)
    return terms


def _check_python(code: str, names: Names) -> None:
    if code not in names.columns and (reason := syntax_fault(code)):
        raise FormulaError(
            f"Cannot read {names.restore(code)[:200]!r} as Python: {names.restore(reason)}. "
            "Correct the term, or compute it as a column first."
        )
    if "+" in code and adds_conditions(code):
        names.notes.append(
            f'In {names.restore(code)}, + between two conditions means "or", as in pandas. '
            "To count them, multiply the first by 1."
        )


def _check_overlap(
    parts: FormulaParts, names: Names, single: Mapping[str, str], covariates: list[TermCodes]
) -> None:
    """Refuse a column that has two roles, or has one and is also a covariate."""
    for first, second in ((role, other) for role in _EXCLUSIVE for other in _EXCLUSIVE[role]):
        joined = cut(single[second], {":"}) if second == "cluster" and second in single else []
        if first in single and single[first] in (single.get(second), *joined):
            raise FormulaError(
                f"{names.restore(single[first])!r} is both the {first} and the {second}. "
                "Give each role its own column."
            )
    for role in ("outcome", "event", "treatment", "instrument", "exposure"):
        # A change score such as I(after - before) may be adjusted for `before`.
        own = set(names.used(single.get(role, "")))
        if len(own) != 1:
            continue
        kept = [term for term in covariates if not own & set(names.used(" ".join(term)))]
        if len(kept) < len(covariates):
            text = " + ".join(names.restore(":".join(term)) for term in kept) or "1"
            name, meant = names.restore(own.pop()), replace(parts, covariates=text)
            remedy = f"Did you mean '{meant}'?"
            threshold = role == "treatment" and _THRESHOLD.fullmatch(single[role])
            if threshold and "running" not in single:
                remedy = (
                    f"If treatment starts at that cut-off, this is a regression discontinuity: use "
                    f"'{meant}' with running={name!r}, cutoff={threshold[1]}. If every unit of it "
                    f"counts, use '{replace(meant, treatment=f'Dose({typed(name)})')}'."
                )
            raise FormulaError(f"The {role} {name!r} is also among the covariates. {remedy}")


def _check_strata(names: Names, single: Mapping[str, str], strata: tuple[str, ...]) -> None:
    for role in ("outcome", "event", "treatment", "instrument"):
        own = names.used(single.get(role, ""))
        if len(own) == 1 and own[0] in strata:
            raise FormulaError(
                f"strata= names {names.restore(own[0])!r}, which is the {role}. Name the sites, "
                "blocks or pairs within which treatment was assigned."
            )


def _read_dose(treatment: str, names: Names) -> str | None:
    """The code of the quantity in a treatment written Dose(quantity)."""
    call = re.fullmatch(r"Dose\s*\((.*)\)", treatment, re.DOTALL)
    if not call or names.is_column(treatment) or names.is_function("Dose"):
        return None
    if sum(token == ")" and depth == 0 for token, depth in scan(treatment)) > 1:
        return None
    quantity, *others = cut(call[1], {","})
    if others or not quantity:
        raise FormulaError(
            f"Dose() takes one quantity, as in Dose(educ) or Dose(log(price)); got {treatment}. "
            "Put any other after the bar, as a covariate."
        )
    return _argument(quantity, names)


# An outcome written Surv(time, event), as in R


_SURV = re.compile(r"Surv\s*\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_ONLY = "Only right-censored times can be analysed, written Surv(time, event)"


def _read_surv(outcome: str, names: Names) -> dict[str, str]:
    """The code of the time, as "outcome", and of the "event"; empty for any other outcome."""
    call = _SURV.fullmatch(outcome)
    if not call or names.is_column(outcome) or names.is_function("Surv"):
        return {}
    if sum(token == ")" and depth == 0 for token, depth in scan(outcome)) > 1:
        return {}
    time, event = _surv_arguments(outcome, cut(call[1], {","}))
    return {"outcome": _argument(time, names), "event": _argument(event, names)}


def _surv_arguments(outcome: str, written: list[str]) -> tuple[str, str]:
    """The time and the event, given by position or by R's keywords."""
    named = {found[1]: found[2] for each in written if (found := _KEYWORD.fullmatch(each))}
    plain = [each for each in written if each and not _KEYWORD.fullmatch(each)]
    if named.pop("type", "right").strip("'\"") != "right":
        raise FormulaError(
            f"{_ONLY}; {outcome} is of another type. If each event is known to within a short "
            "interval, use the interval's end as its time."
        )
    if "time2" in named or len(plain) + len(named.keys() & {"time", "event"}) > 2:
        raise FormulaError(
            f"{_ONLY}; {outcome} has a start and a stop. Give each person one row, with the time "
            "from their start of treatment. Late entry, repeated events and intervals are not "
            "supported."
        )
    if others := sorted(named.keys() - {"time", "event"}):
        raise FormulaError(f"{_ONLY}; leave {others[0]}= out of {outcome}.")
    if len(plain) + len(named) < 2:
        raise FormulaError(
            f"{outcome} needs a time and an event that is 1 where it was seen and 0 where the time "
            "is censored: Surv(time, event). If no time is censored, make the time the outcome."
        )
    time, event = (named[key] if key in named else plain.pop(0) for key in ("time", "event"))
    return time, event


def _argument(argument: str, names: Names) -> str:
    """An argument is a column, or Python."""
    if names.is_column(argument) or re.fullmatch(r"`[^`]*`|[\w.]+", argument):
        return names.translate(argument)
    return names.translate(f"I({argument})")[2:-1]
