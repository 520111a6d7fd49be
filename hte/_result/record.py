"""What a result holds: plain numbers and words, which the summary and the plots read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from hte._errors import HTEError, listed
from hte._result.followups import FollowUps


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


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """The members of a `Result`."""

    nobs: int
    n_treated: int
    n_control: int
    n_clusters: int | None
    n_dropped: int
    notes: tuple[str, ...]
    ate: Estimate
    source: str | None
    _tests: tuple[Test, ...]
    _context: dict[str, Any]  # names, labels and null distributions: see assemble.py
    _followups: FollowUps

    def __iter__(self) -> Iterator[Test]:
        return iter(self._tests)

    def __len__(self) -> int:
        return len(self._tests)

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
