"""The public functions: hte_test, from a formula to a result, and treated_share."""

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hte import _designs, _methods
from hte._designs.arms import Call
from hte._designs.cutoff import running_column
from hte._designs.panel import key_columns
from hte._engine.parallel import serial_blas
from hte._errors import DataError, check_choice, listed, warn
from hte._input.counts import counts_column, written_out
from hte._input.formula.names import Names, visible_from
from hte._input.formula.roles import Roles, read_formula
from hte._input.frames import tables
from hte._input.frames.columns import cast, is_missing, plain
from hte._methods.average import DoublyRobust
from hte._methods.base import Method
from hte._options import Options, by_terms, column_options, root_seed
from hte._progress import Progress
from hte._report.labels import read_labels
from hte._result.assemble import Request, answer
from hte._result.result import Result


def hte_test(
    formula: str,
    data: Any,
    null: str | Sequence[str] = "all",
    *,
    method: str | Method = "auto",
    by: str | None = None,
    order: int = 1,
    treated: Any = None,
    control: Any = None,
    contrasts: str | None = None,
    strata: str | Sequence[str] | None = None,
    panel: tuple[str, str] | None = None,
    weights: str | None = None,
    instrument: str | None = None,
    propensity: float | str | None = None,
    target: str = "all",
    trim: float | None = None,
    missing: str = "drop",
    better: str | None = None,
    horizon: float | None = None,
    alpha: float = 0.05,
    n_boot: int = 999,
    seed: int | np.random.Generator | None = 0,
    engine: str = "formulaic",
    progress: bool | str = "auto",
    running: str | None = None,
    cutoff: float = 0,
    bandwidth: float | None = None,
    labels: Mapping[Any, str] | bool | None = None,
    cross_sections: tuple[str, str] | None = None,
    counts: str | None = None,
) -> Result | Any:  # Any stands for a Comparison, so that a plain call needs no cast
    """Test whether a treatment's effect is zero, constant, harmful, or moved by others' treatment.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | covariates || cluster + exposure``; all after the treatment is
        optional. ``math + reading ~ ...`` tests each outcome, and ``Surv(time, event) ~ ...`` a
        censored time. ``Dose(educ)`` is a treatment that is a quantity, whose effects are per
        unit. A formula runs Python, so never pass an untrusted one.
    data : DataFrame
        pandas, polars or Dask, a pyarrow Table, or a dict of columns. It is never modified.
    null : str or list of str
        ``"average"``, ``"zero"``, ``"constant"``, ``"nonnegative"``, ``"nonpositive"``,
        ``"dominance"``, ``"reverse-dominance"``, ``"equal"``, ``"exposure"``, or ``"all"`` for the
        usual five (six with an exposure). ``"spillover"`` and ``"proportional"`` are run only by
        name, as in ``["all", "proportional"]``.
    method : str or method object
        ``"auto"`` uses the calibrated defaults, ``"series"`` and ``"scan"``. ``"crump"``,
        ``"hsu"``, ``"lee-whang"``, ``"maier"`` and ``"owusu"`` are those papers' tests.
    by : str, optional
        Terms over which effects are compared; the other covariates are only adjusted for.
        ``"1"`` compares the whole population.
    order : {1, 2, 3}
        The order of stochastic dominance.
    treated, control : optional
        The labels to compare, unless the treatment is 0/1 or boolean. With three or more labels,
        `control` alone compares each other arm with that one.
    contrasts : {None, "pairs"}
        ``"pairs"`` compares every pair of arms.
    strata : str or list of str, optional
        Columns whose groups treatment was assigned within: sites, blocks or matched pairs.
    panel : (str, str), optional
        The columns of the unit and the period, for a difference in differences. The treatment is
        1 from a unit's adoption on. Effects are always on the treated.
    weights : str, optional
        A column of sampling weights.
    instrument : str, optional
        A 0/1 column, or any number for a dose; effects are then those on compliers.
    propensity : float or str, optional
        The known chance of treatment (of the instrument being 1, if there is one).
    target : {"all", "treated", "overlap"}
        Whose average or distribution is meant. ``"overlap"`` is about those who could be in
        either arm: each row counts by p (1 - p), for its propensity p.
    trim : float, optional
        Drop rows whose propensity is outside ``[trim, 1 - trim]``.
    missing : {"drop", "keep", "raise"}
        ``"keep"`` keeps rows that lack only covariates; "missing" is then a value of its own.
    better : {None, "higher", "lower"}
        Which outcomes are good, so that the summary speaks of benefit and harm. With ``"lower"``,
        ``"all"`` tests ``"nonpositive"`` and ``"reverse-dominance"``, the nulls of no harm,
        and orders 2 and 3 compare excesses over a level in place of shortfalls below it.
    horizon : float, optional
        For an outcome ``Surv(time, event)``, effects are on the mean time without the event up to
        this time. By default the longest that a tenth of every arm was followed.
    alpha : float
        The level of the tests; intervals cover ``1 - alpha``.
    n_boot : int
        The number of resampling draws.
    seed : int, Generator or None
        Of the draws. With None, each call makes new ones.
    engine : {"formulaic", "patsy"}
        The library that expands the covariates' terms.
    progress : {"auto", True, False}
        ``"auto"`` shows a bar once the call has run for two seconds.
    running : str, optional
        The running variable of a regression discontinuity. The design is sharp if the side of the
        cut-off fixes the treatment. Otherwise it is fuzzy, and effects are on compliers.
    cutoff : float
        The value of `running` at which the treatment, or its chance, jumps.
    bandwidth : float, optional
        Only rows closer than this to the cut-off are used. By default the width with the least
        mean squared error.
    labels : dict, optional
        The words to print and draw for a column, a term as written, or a level, as in
        ``{"bwt": "Birth weight (g)", ("race", 1): "white"}``. They add to any in the frame's
        ``attrs``, which ``labels=False`` ignores. DataFrames keep the raw names.
    cross_sections : (str, str), optional
        The columns of the group and the period, for a difference in differences with other people
        in each period. The groups are the clusters, unless too few. Effects are on the treated.
    counts : str, optional
        A column of whole numbers: each row stands for that many identical rows.

    Returns
    -------
    Result or Comparison
        A `Comparison` for several contrasts or outcomes, with Holm's rule across them.

    Examples
    --------
    >>> import hte
    >>> result = hte.hte_test("earnings ~ treat | age + educ", hte.datasets.load("nsw"))
    >>> result["average"].reject, result["constant"].reject
    (True, False)
    """
    given = dict(locals())
    check_choice("engine", engine, ("formulaic", "patsy"))
    known = None if isinstance(propensity, str) else propensity
    options = Options(
        order, known, target, trim, alpha, n_boot, root_seed(seed), progress is not False, better
    )
    call = Call(options, treated, control, missing, horizon, contrasts, cutoff, bandwidth)
    chosen = _methods.named(method)
    lead = chosen or DoublyRobust()

    scope = visible_from(sys._getframe(1))
    extra = column_options(weights, instrument, propensity, strata)
    extra |= key_columns(panel, cross_sections) | running_column(running) | counts_column(counts)
    columns = tables.column_names(data) if isinstance(formula, str) else []
    indexed = tables.index_names(data) if columns else []
    compared = lead._by(by_terms(by))
    outcomes = read_formula(formula, columns, scope, engine, compared, extra, indexed)
    named = _methods.named_nulls(null)
    methods = _methods.assign(null, chosen, "exposure" in outcomes[0].single, better)
    for roles in outcomes:
        asked = _asked(roles, call, tables.is_dask(data)) | extra.keys()
        methods = _designs.answerable(roles, asked, methods, named)
        lead._check(asked)
    used = [name for roles in outcomes for name in roles.names.columns.values()]
    words, unused = read_labels(labels, data, [*columns, *indexed], used, f"{formula} {compared}")
    code = _as_code(given | {"seed": options.seed}, unused=set(columns) - set(used))

    with serial_blas(), Progress(progress, 3) as bar:
        bar.step("reading the data")
        if counts is not None:
            data = written_out(data, counts, outcomes)
        # The design, such as a panel, makes two-arm samples here, and later words the printout.
        cases = _designs.read_cases(data, outcomes, call)
        found, warnings = answer(cases, Request(methods, lead, named, words, unused, code), bar)
    for warning in warnings:
        warn(warning)
    return found


def _as_code(arguments: Mapping[str, Any], unused: Collection[str]) -> str:
    """The call that repeats this one, with an argument a line. Defaults are left out, and so are
    the labels of `unused` columns."""

    def code(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, str):
            return repr(value) if '"' in value else '"' + repr(value)[1:-1] + '"'
        if isinstance(value, tuple) and len(value) > 1:
            return f"({', '.join(map(code, value))})"
        if pd.api.types.is_list_like(value):
            return f"[{', '.join(map(code, value))}]"
        return f"hte.{value!r}" if isinstance(value, Method) else repr(value)

    written = [code(arguments["formula"]), "data"]
    for name, default in {"null": "all", **(hte_test.__kwdefaults__ or {})}.items():
        value = arguments[name]
        if name == "labels" and hasattr(value, "items"):
            column = {key: key[0] if isinstance(key, tuple) else key for key, _ in value.items()}
            pairs = (f"{code(k)}: {code(v)}" for k, v in value.items() if column[k] not in unused)
            written.append("labels={" + ",\n".join(pairs) + "}")
        elif name != "progress" and code(value) != code(default):
            written.append(f"{name}={code(value)}")
    return "result = hte.hte_test(" + ",\n".join(written) + ")"


def _asked(roles: Roles, call: Call, dask: bool) -> set[str]:
    """The roles and options in use that some methods or designs cannot honour."""
    options = call.options
    flags = {
        "dask": dask,
        "keep": call.missing == "keep",
        "dose": roles.dose,
        "trim": bool(options.trim),
        "by": roles.by is not None,
        "propensity": options.propensity is not None,
        "target": options.target == "treated",
        "overlap": options.target == "overlap",
        "order": options.order != 1,
        "upper": options.upper_tail(options.order),
    }
    return {*roles.single, *(name for name, used in flags.items() if used)}


def treated_share(data: Any, treatment: str, cluster: str, leave_out: bool = False) -> pd.Series:
    """The share of each row's cluster that is treated.

    Parameters
    ----------
    data : DataFrame
        pandas or polars, a pyarrow Table, or a dict of columns.
    treatment, cluster : str
        Column names. The treatment must be 0/1 or boolean.
    leave_out : bool
        Leave each row out of its own share.

    Returns
    -------
    Series
        On the index of `data`. Rows with a missing treatment count in no share. The share is
        missing where the cluster is, or where no row is left to average.

    Examples
    --------
    >>> import hte
    >>> data = {"village": ["a", "a", "b", "b"], "treat": [1, 0, 1, 1]}
    >>> hte.treated_share(data, "treat", "village").tolist()
    [0.5, 0.5, 1.0, 1.0]
    """
    check_choice("leave_out", leave_out, (True, False))
    if tables.is_dask(data):
        ratio = "(sum - own treatment) / (count - 1)" if leave_out else "sum / count"
        raise DataError(
            "treated_share needs the data in memory. With Dask, merge in "
            f"data.groupby({cluster!r})[{treatment!r}].agg(['sum', 'count']) and compute {ratio}."
        )
    names = Names(tables.column_names(data), {}, {}, tables.index_names(data))
    taken, groups = (names.column(str(name)) for name in (treatment, cluster))
    (part,) = tables.select_columns(data, names.columns).items
    known = ~is_missing(part[taken])
    labels = [plain(label) for label in part[taken][known].unique()]
    if not set(labels) <= {0, 1, "0", "1"}:
        raise DataError(
            f"The treatment {treatment!r} must be 0/1 or boolean, but has {listed(labels)}. "
            f"Make such a column first, as in data[{treatment!r}].map({{{labels[0]!r}: 1, ...}})."
        )
    own = np.zeros(len(known))
    own[known] = cast(part[taken][known], "number")
    ids = part[groups]
    if pd.api.types.infer_dtype(ids).startswith("mixed"):
        ids = cast(ids, "mixed")
    codes = np.where(is_missing(ids), -1, pd.factorize(ids)[0]) + 1
    treated = np.bincount(codes, own)[codes] - leave_out * own
    size = np.bincount(codes, known)[codes] - leave_out * known
    share = treated / np.where((size > 0) & (codes > 0), size, np.nan)
    index = data.index if isinstance(data, pd.DataFrame) else None
    return pd.Series(share, index=index, name="exposure")
