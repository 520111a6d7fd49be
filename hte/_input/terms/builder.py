"""Learn what each term of the covariates is, and what the exposure is.

A term is a product of factors, each a number, a table of columns or labels. The `Builder` finds
out which from the learning rows, collects the levels from all the rows, and adds the rows of x
that each term needs to a `ModelSpec`. Labels that are like ids are refused.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hte import _limits
from hte._engine.parallel import Parts
from hte._errors import DataError, FormulaError, listed
from hte._input.formula import engines
from hte._input.formula.names import typed
from hte._input.formula.roles import Roles
from hte._input.frames.columns import note_labels
from hte._input.frames.tables import Table, length, take_rows
from hte._input.terms.evaluate import Evaluator, check_finite, is_column, missing_in
from hte._input.terms.spec import Gaps, ModelSpec, Term, TermList, Variable, as_level, factor_key

# A numeric exposure with more values than this enters as a number.
FEW_EXPOSURES = 8

# One part's distinct values, up to one past the limit, and its rows without a value.
Labels = tuple[list[Any], int]


@dataclass(frozen=True)
class _Factor:
    """One of the things that a term multiplies together."""

    code: str  # for the engine
    width: int
    variables: tuple[Variable, ...]
    gaps: Gaps = ()  # labels have none: their gaps are a level
    labels: bool = False


class Builder:
    """Writes a formula's terms into `spec`.

    Transforms are learned from the rows in `learning`, and levels from all the `parts`. `labels`
    holds those that have been fetched already, by code and part.
    """

    def __init__(
        self,
        roles: Roles,
        spec: ModelSpec,
        parts: Parts[Table],
        learning: Table,
        labels: dict[str, list[Labels]],
    ) -> None:
        self._roles, self._spec, self._evaluate = roles, spec, spec.evaluate
        self._parts, self._learning, self._labels = parts, learning, labels
        self._read: dict[str, _Factor] = {}
        self.notes: list[str] = []

    def term_list(self, terms: list[engines.TermCodes]) -> TermList:
        """The `terms`, each with its rows of x."""
        for code in dict.fromkeys(code for term in terms for code in term):
            if code not in self._read:
                self._read[code] = self._read_factor(code)
        read = [[self._read[code] for code in term] for term in terms]
        _check_width(read)
        # How an engine codes a term depends only on the terms with the same numbers in them, and
        # those have the same gaps. So the terms can be built in groups.
        groups: dict[Gaps, list[int]] = {}
        for place, term in enumerate(read):
            groups.setdefault(tuple(sorted({k for f in term for k in f.gaps})), []).append(place)
        rows: dict[int, list[int]] = {}
        for gaps, places in groups.items():
            made = self._rows([tuple(factor.code for factor in read[p]) for p in places], gaps)
            rows |= zip(places, made, strict=True)
        for place, more in self._for_gaps(terms, groups, rows).items():
            rows[place] = rows[place] + more
        built = tuple(
            Term(
                self._evaluate.name(":".join(terms[place])),
                tuple(rows[place]),
                tuple(variable for factor in term for variable in factor.variables),
            )
            for place, term in enumerate(read)
        )
        return TermList(built, tuple(self._spec.names[row] for t in built for row in t.rows))

    def _for_gaps(
        self,
        terms: list[engines.TermCodes],
        groups: dict[Gaps, list[int]],
        rows: dict[int, list[int]],
    ) -> dict[int, list[int]]:
        """The rows that each term needs for its gaps: their indicator, and its products.

        In ``age * female``, female's coefficient is its effect at age 0. The rows without an age
        need one of their own, or they would pull on the slope of the product.
        """
        reads = [set(self._roles.names.used(" ".join(term))) for term in terms]
        more: dict[int, list[int]] = {}
        for gaps, places in groups.items():
            if not gaps:
                continue
            places = sorted(places, key=lambda place: len(terms[place]))
            more[places[0]] = [self._spec.indicator(gaps)]
            for own, inner in groups.items():
                others = tuple(key for key in gaps if key not in own)
                for each in inner if set(own) < set(gaps) else ():
                    if holders := [place for place in places if reads[each] < reads[place]]:
                        crossed = [self._spec.in_gaps(row, own, others) for row in rows[each]]
                        more.setdefault(holders[0], []).extend(crossed)
        return more

    def _rows(self, terms: list[engines.TermCodes], gaps: Gaps) -> list[list[int]]:
        """Each term's rows of x; the terms all have the same `gaps`."""
        self._check_observed(gaps)
        spec, factors = self._spec, self._spec.plain_factors
        if not all(len(t) == 1 and (t[0] in spec.numbers or t[0] in factors) for t in terms):
            return spec.matrix(terms, gaps, self._learning)
        return [  # an engine would take longer over these than all the tests
            spec.dummies(code) if code in factors else [spec.column(code, self._learning)]
            for (code,) in terms
        ]

    def _check_observed(self, gaps: Gaps) -> None:
        if gaps and missing_in(gaps, self._learning).all():
            raise DataError(
                f"{' or '.join(repr(self._evaluate.name(key)) for key in gaps)} is missing in all "
                "or nearly all of the usable rows. Leave that term out."
            )

    def _read_factor(self, code: str) -> _Factor:
        """Whether `code` gives a table of columns, a number or labels, and its variables."""
        evaluate, call = self._evaluate, engines.unwrap_factor(code)
        gaps = evaluate.gaps_in(code)
        self._check_observed(gaps)
        rows, _ = evaluate.observed(code, self._learning)
        if not call:
            value = self._value(code, rows)
            stateful = evaluate.is_stateful(code)
            if stateful or _width(value) is not None:
                variables = tuple(dict.fromkeys(self._underneath(code)))
                return _Factor(code, _width(value) or 1, variables, gaps)
            kind = evaluate.series(code, rows).dtype.kind
            if kind in "fiub" and not engines.is_categorical(value):
                return _Factor(code, 1, (self._spec.number(code, self._learning),), gaps)
        inner = label_source(evaluate, code)
        variable = self._categorical(inner)
        if call:
            evaluate.check_size(code, rows)
            self._check_listed(code, inner, rows)
        key = factor_key(variable.row)
        evaluate.shown[key] = variable.name
        width = max(1, len(variable.levels or ()) - 1)
        return _Factor(f"C({key}{call[1]})" if call else key, width, (variable,), labels=True)

    def _value(self, code: str, rows: Table) -> Any:
        """A term such as ``pd.get_dummies(id)`` grows with its rows, so a few are tried first."""
        for few in (500, 3_000):
            if code not in rows and few < length(rows) and not self._evaluate.is_stateful(code):
                width = None
                with suppress(FormulaError):  # it may need more rows
                    width = _width(self._evaluate(code, take_rows(rows, slice(few))))
                engines.check_width(width or 1)
        return self._evaluate(code, rows)

    def _underneath(self, code: str) -> Iterator[Variable]:
        """What defines subgroups for a spline, a rescaling or a table of columns.

        That is each numeric column in it, and what it makes of its other columns.
        """
        evaluate = self._evaluate
        keys = self._roles.names.used(code)
        numeric = [key for key in keys if self._learning[key].dtype.kind in "fiub"]
        yield from (self._spec.number(key, self._learning) for key in numeric)
        for piece in engines.operands(code) if len(numeric) < len(keys) else ():
            rows, _ = evaluate.observed(piece, self._learning)
            if not set(self._roles.names.used(piece)).difference(numeric):
                continue
            stateless = not evaluate.is_stateful(piece)
            if stateless and is_column(engines.bare(evaluate(piece, rows)), length(rows)):
                yield from self._read_factor(piece).variables
            else:
                yield from self._underneath(piece)

    def _check_listed(self, code: str, inner: str, rows: Table) -> None:
        """An engine would merge a level that ``levels=`` omits with the reference level."""
        if (option := engines.listed_levels(code)) is not None:
            given = self._evaluate(option, rows)
            with self._evaluate.guard(code):
                omitted = [v for v in self._spec.factors[inner][1] if v not in list(given)]
            if omitted:
                raise FormulaError(
                    f"{self._evaluate.name(code)} omits {listed(omitted)}, which the data have. "
                    "List every level, or leave levels= out."
                )

    def _categorical(self, code: str) -> Variable:
        """The labels of `code` as a variable."""
        name, levels = self._name(code), self._levels(code)
        if levels is None or self._like_an_id(levels):
            count = f"more than {_limits.LEVELS}" if levels is None else len(levels)
            raise DataError(
                f"{name!r} has {count} different labels, like an id or free text, which is too "
                f"many for a covariate. {self._remedy(code)}"
            )
        if code not in self._spec.factors:
            note_labels(name, levels, self.notes)
        return self._spec.factor(code, name, levels)

    def _levels(self, code: str) -> list[Any] | None:
        """The labels in use across all parts, or None if there are too many."""
        evaluate = self._evaluate
        if code not in self._labels:
            self._labels[code] = self._parts.collect(lambda part: labels_in(evaluate, code, part))
        check_finite(self._name(code), sum(gaps for _, gaps in self._labels[code]))
        levels = {as_level(value) for values, _ in self._labels[code] for value in values}
        if len(levels) > _limits.LEVELS:
            return None
        dtype = evaluate.series(code, evaluate.observed(code, self._learning)[0]).dtype
        if getattr(dtype, "ordered", False):
            declared = [as_level(value) for value in dtype.categories]
            if levels <= set(declared):
                return [name for name in declared if name in levels]
        return sorted(levels, key=lambda name: (isinstance(name, str), name))

    def _like_an_id(self, levels: list[Any]) -> bool:
        return len(levels) > max(20, length(self._learning) / 2)

    def _remedy(self, code: str) -> str:
        roles, name, code = self._roles, self._name(code), engines.inside_factor(code)
        if code in roles.strata:
            return "Leave it out of the formula: strata= already adjusts for it."
        if code not in roles.names.columns:
            return "Group its values, or make it a column and pass its name as strata=."
        leave = f"Write '. - {typed(name)}'" if code in roles.dotted else "Leave it out"
        cluster = "" if "cluster" in roles.single else " If it is the cluster, put it after ||."
        return (
            f"{leave}; if it marks sites, blocks or pairs within which treatment was assigned, "
            f"pass strata={name!r}.{cluster}"
        )

    def _name(self, code: str) -> str:
        return self._evaluate.name(engines.inside_factor(code))

    def exposure(self, code: str) -> Variable:
        """A factor if it is labels or a few numbers, else a number."""
        inner, code = engines.unwrap_factor(code), label_source(self._evaluate, code)
        name, values = self._name(code), self._evaluate.series(code, self._learning)
        numeric = not inner and values.dtype.kind in "fiub"
        levels = self._levels(code)
        many = levels is None or len(levels) > FEW_EXPOSURES
        if many and not (numeric and (values % 1 != 0).any()):
            self.notes.append(
                f"{name} is the exposure, a measure of others' treatment, although it has many "
                f"{'whole numbers' if numeric else 'labels'}, as an id does. It is not a second "
                "cluster: there is one level of clustering, so name only the coarser one after ||."
            )
        if numeric and (many or (len(levels or ()) > 2 and self._has_lone_cluster(code))):
            return self._spec.number(code, self._learning)
        if levels is None or len(levels) > _limits.EXPOSURE_LEVELS or self._like_an_id(levels):
            raise DataError(
                f"The exposure {name!r} has too many labels to compare effects across (the limit "
                f"is {_limits.EXPOSURE_LEVELS}). If it is a second cluster, name only the coarser "
                "one after ||: there is one level of clustering. Otherwise group its values."
            )
        if len(levels) < 2:
            raise DataError(
                f"The exposure {name!r} has one value, so effects cannot be compared across it. "
                "Remove it from the formula."
            )
        variable = self._categorical(code)
        if self._evaluate.is_date(code, self._learning):
            times = (np.datetime64(round(day * 86_400), "s") for day in levels)
            shown = (str(time).replace("T", " ").removesuffix(" 00:00:00") for time in times)
            return replace(variable, levels=tuple(shown))
        return variable

    def _has_lone_cluster(self, code: str) -> bool:
        """Whether a value lies in one cluster, so that as a level it could not be tested."""
        pilot = take_rows(self._learning, slice(_limits.PILOT_ROWS))
        clusters = [self._evaluate.labels(each, pilot) for each in self._roles.groups["cluster"]]
        pairs = pd.DataFrame(dict(enumerate([self._evaluate.series(code, pilot), *clusters])))
        return bool(pairs.drop_duplicates()[0].value_counts().min() == 1)


def _check_width(terms: list[list[_Factor]]) -> None:
    """A product of factors has a column for each cell, whichever of its margins are listed."""
    margins: set[frozenset[_Factor]] = set()
    for term in terms:
        labels = [factor for factor in term if factor.labels]
        engines.check_width(math.prod(factor.width + factor.labels for factor in term) - 1)
        for size in range(len(labels) + 1):
            margins |= {frozenset(term).difference(out) for out in combinations(labels, size)}
    engines.check_width(sum(math.prod(f.width for f in margin) for margin in margins if margin))


def _width(value: Any) -> int | None:
    """The number of columns of a table; None for anything else."""
    value = engines.bare(value)
    if isinstance(value, dict):
        return len(value)
    return value.shape[1] if len(getattr(value, "shape", ())) == 2 else None


def label_source(evaluate: Evaluator, code: str) -> str:
    """The code whose labels a factor has: ``C(x)`` without its options, or x if that is as good."""
    if not (call := engines.unwrap_factor(code)):
        return code
    reading = evaluate.readings.get(call[0])
    return call[0] if reading and reading.alone == reading.labels else f"C({call[0]})"


def labels_in(evaluate: Evaluator, code: str, part: Table) -> Labels:
    read, _ = evaluate.observed(code, part)
    if not length(read):
        return [], 0
    values = evaluate.series(code, read)
    with evaluate.guard(code):
        return list(values.dropna().unique()[: _limits.LEVELS + 1]), int(values.isna().sum())
