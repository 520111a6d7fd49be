"""Give every column its role, and check that none has two."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hte._errors import FormulaError, HTEError
from hte._formula import calls, engines, surv
from hte._formula.engines import Factors
from hte._formula.names import Names
from hte._formula.split import FormulaParts, cut, split


@dataclass(frozen=True)
class Roles:
    """A formula and its options in aliases.

    `single` maps each one-column role in use (outcome, treatment, cluster, exposure, weights,
    instrument, propensity, event) to its code; a cluster's may join several with colons. `by` is
    None when effects are compared over all the covariates. `dotted` holds the columns that only
    ``.`` brought in. `strata` holds the columns whose labels together give the strata.
    """

    parts: FormulaParts
    names: Names
    engine: str
    single: dict[str, str]
    covariates: list[Factors]
    by: list[Factors] | None
    dotted: frozenset[str]
    strata: tuple[str, ...] = ()
    panel: tuple[str, ...] = ()  # the unit's column and the period's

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
        return [(role, code) for role, codes in (each | self.groups).items() for code in codes]

    @property
    def used(self) -> list[str]:
        return self.names.used(" ".join(code for _, code in self.codes))

    def label(self, role: str) -> str:
        return self.names.restore(self.single[role])


def read(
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
    single = surv.read(parts.outcome, names)
    single |= {k: names.translate(v) for k, v in texts.items() if v is not None and k not in single}
    single |= {
        role: names.column(column) for role, column in extra.items() if isinstance(column, str)
    }
    strata = tuple(map(names.column, extra.get("strata", ())))
    panel = tuple(map(names.column, extra.get("panel", ())))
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
    return Roles(parts, names, engine, single, covariates, compared, dotted, strata, panel)


def _terms(text: str, names: Names, engine: str, others: Sequence[str]) -> list[Factors]:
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
    if code not in names.columns and (reason := calls.fault(code)):
        raise FormulaError(
            f"Cannot read {names.restore(code)[:200]!r} as Python: {names.restore(reason)}. "
            "Correct the term, or compute it as a column first."
        )
    if "+" in code and calls.adds_conditions(code):
        names.notes.append(
            f'In {names.restore(code)}, + between two conditions means "or", as in pandas. '
            "To count them, multiply the first by 1."
        )


def _check_strata(names: Names, single: Mapping[str, str], strata: tuple[str, ...]) -> None:
    for role in ("outcome", "event", "treatment", "instrument"):
        own = names.used(single.get(role, ""))
        if len(own) == 1 and own[0] in strata:
            raise FormulaError(
                f"strata= names {names.restore(own[0])!r}, which is the {role}. Name the sites, "
                "blocks or pairs within which treatment was assigned."
            )


def _check_overlap(
    parts: FormulaParts, names: Names, single: Mapping[str, str], covariates: list[Factors]
) -> None:
    for first, second in (
        ("outcome", "treatment"),
        ("outcome", "event"),
        ("event", "treatment"),
        ("outcome", "instrument"),
        ("outcome", "exposure"),
        ("outcome", "cluster"),
        ("treatment", "cluster"),
        ("treatment", "exposure"),
        ("cluster", "exposure"),
    ):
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
            raise FormulaError(
                f"The {role} {names.restore(own.pop())!r} is also among the covariates. "
                f"Did you mean '{replace(parts, covariates=text)}'?"
            )
