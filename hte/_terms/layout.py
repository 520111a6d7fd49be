"""What the rows of ``Block.x`` mean."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Variable:
    """Something that can be ranked or cut into cells; a factor's row holds its level numbers."""

    name: str
    row: int
    levels: tuple[str, ...] | None = None
    date: bool = False  # whether the values are days since 1970
    gaps: bool = False  # whether the row holds NaN where the number is missing; no Term has it


@dataclass(frozen=True)
class Term:
    """A term of the formula: its columns, as rows of x, and the variables it is made from."""

    name: str
    rows: tuple[int, ...]
    variables: tuple[Variable, ...]


@dataclass(frozen=True)
class Design:
    """Some terms, and the name of each of their columns."""

    terms: tuple[Term, ...] = ()
    columns: tuple[str, ...] = ()

    @property
    def rows(self) -> list[int]:
        return [row for term in self.terms for row in term.rows]

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(v for term in self.terms for v in term.variables))
