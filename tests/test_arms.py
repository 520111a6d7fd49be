"""Several arms and outcomes: which samples a call tests, and what it refuses."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte
from hte import DataError, FormulaError, HTEError, HTEWarning

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
ARMS = ["aide", "regular", "small"]


def run(formula, data, null=("average", "constant", "nonnegative"), **options):
    return hte.hte_test(formula, data, list(null), **{"n_boot": 99} | options)


def identical(first, second):
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), check_exact=True)
    assert (first.ate, first.notes) == (second.ate, second.notes)
    assert first._record.context == second._record.context


@pytest.fixture
def school(frame):
    rng = np.random.default_rng(2)
    data = frame.assign(arm=rng.choice(ARMS, 400), site=frame.c % 5)
    math = data.y + (data.arm == "small")
    return data.assign(
        math=math.mask(rng.random(400) < 0.05),
        reading=(math / 2 + rng.normal(size=400)).mask(rng.random(400) < 0.2),
        gappy=data.b.mask(rng.random(400) < 0.1),
    )


@pytest.mark.parametrize(
    "right, options",
    [
        ("a + g", {}),
        ("a + gappy || c", {"missing": "keep", "weights": "s", "by": "a"}),
        ("bs(b, df=3)", {"strata": "site", "better": "lower", "target": "treated"}),
        ("a", {"trim": 0.45, "seed": 7}),
        ("a", {"propensity": 0.5}),
    ],
)
def test_each_result_is_the_two_arm_call(school, right, options):
    before = school.copy()
    found = run(f"math + reading ~ arm | {right}", school, control="regular", **options)
    assert list(found) == ["math: aide", "math: small", "reading: aide", "reading: small"]
    for label in ("math: aide", "reading: small"):
        outcome, arm = label.split(": ")
        alone = run(f"{outcome} ~ arm | {right}", school, treated=arm, control="regular", **options)
        identical(found[label], alone)
    pd.testing.assert_frame_equal(school, before)


@pytest.mark.parametrize("method", ["crump", "hsu", "lee-whang"])
def test_published_methods(school, method):
    found = run("math ~ arm | b", school, ["zero"], control="regular", method=method)
    alone = run(
        "math ~ arm | b", school, ["zero"], treated="small", control="regular", method=method
    )
    identical(found["small"], alone)


def test_effects_without_covariates_are_differences_in_means(school):
    found = run("math ~ arm", school, ["average"], contrasts="pairs")
    assert list(found) == ["regular vs aide", "small vs aide", "small vs regular"]
    means = school.groupby("arm").math.mean()
    gaps = [means[label.split(" vs ")[0]] - means[label.split(" vs ")[1]] for label in found]
    np.testing.assert_allclose(found.effects().estimate, gaps)


def test_the_order_of_arms(school):
    def labels(arm, **options):
        return list(run("math ~ arm", school.assign(arm=arm), ["average"], **options))

    last = ["aide vs regular", "small vs regular", "small vs aide"]
    assert labels(school.arm, contrasts="pairs", control="regular") == last
    scale = pd.CategoricalDtype(["small", "unused", "regular", "aide"], ordered=True)
    assert labels(school.arm.astype(scale), control="regular") == ["small", "aide"]
    doses = school.arm.map({"aide": 10.0, "regular": 0.0, "small": 2.5})
    assert labels(doses, contrasts="pairs") == ["2.5 vs 0", "10 vs 0", "10 vs 2.5"]
    doses = doses.map("{:g} mg".format)
    assert labels(doses, control="0 mg") == ["2.5 mg", "10 mg"]
    assert labels(school.w, contrasts="pairs") == ["1 vs 0"]
    assert labels(school.c % 4, control=[0, 3]) == ["1", "2"]


def test_two_arms_still_give_a_result(school):
    assert isinstance(
        run("math ~ arm", school, ["average"], control=["aide", "regular"]), hte.Result
    )
    lost = school.assign(math=school.math.mask(school.arm == "aide"))
    assert isinstance(run("math ~ arm", lost, ["average"], control="regular"), hte.Result)
    named = school.assign(**{"math + reading": school.y})
    assert isinstance(run("math + reading ~ w", named, ["average"]), hte.Result)


def test_a_dot_stands_for_no_outcome(school):
    data = school[["math", "reading", "w", "a", "b"]]
    found = run("math + I(reading - b) ~ w | .", data, ["average"])
    assert [found[label]._record.context.covariates for label in found] == [["a"], ["a"]]


def test_outcomes_may_have_an_instrument(school):
    data = school.assign(took=school.w * (school.a > 22))
    found = run("math + reading ~ took | b", data, instrument="w")
    identical(found["reading"], run("reading ~ took | b", data, instrument="w"))


def test_a_generator_seeds_every_result_alike(school):
    found = run("math + I(math) ~ w | a", school, seed=np.random.default_rng(1))
    assert found["math"]["constant"].pvalue == found["I(math)"]["constant"].pvalue


@pytest.mark.parametrize(
    "change, reason",
    [
        (lambda d: d.assign(arm=d.arm.mask(d.index == 0, "tiny")), "needs at least two"),
        (lambda d: d.assign(arm=d.arm.mask(d.math.isna(), "tiny")), "has a missing value"),
        (lambda d: d.assign(arm=d.arm.mask(d.c == 0, "tiny")), "single cluster"),
    ],
)
def test_an_arm_too_small_is_a_row_with_the_reason(school, change, reason):
    data = change(school)
    with pytest.warns(HTEWarning, match=f'Not tested: "tiny".*{reason}'):
        found = run("math ~ arm | a || c", data, control="regular")
    assert list(found) == ["aide", "small"] and "tiny" not in found and reason in found.notes[0]
    assert found.effects().set_index("label").loc["tiny"].isna().sum() == 4
    with pytest.raises(DataError, match=reason):
        found["tiny"]
    without = run("math ~ arm | a || c", data[data.arm != "tiny"], control="regular")
    pd.testing.assert_frame_equal(found.tidy().query("label != 'tiny'"), without.tidy())


def test_an_outcome_that_cannot_be_tested_is_a_row(school):
    data = school.assign(flat=1.0, treated_only=school.y.where(school.w == 1))
    found = run("flat + math + treated_only ~ w | a", data)
    assert list(found) == ["math"] and len(found.effects()) == 3
    assert "is 1 in every row" in found.notes[0] and "'w' is 0" in found.notes[1]


def test_what_fails_for_all_is_an_error(school):
    with pytest.raises(DataError, match="Nothing could be tested.*at least two"):
        run("math ~ arm", school.assign(arm=school.arm.mask(school.index == 0, "0")), control="0")
    with pytest.raises(DataError, match='Cannot test null="constant": it needs a covariate'):
        run("math ~ arm", school, control="regular")


@pytest.mark.parametrize(
    "formula, options, error, message",
    [
        ("math ~ arm", {}, DataError, 'control= alone.*contrasts="pairs"'),
        ("math ~ arm", {"control": 0}, DataError, "control=0 is not a label of 'arm'"),
        ("math ~ arm", {"contrasts": "pair"}, HTEError, "Did you mean 'pairs'"),
        ("math ~ arm", {"contrasts": "pairs", "treated": "small"}, HTEError, "Leave one"),
        ("math ~ arm", {"control": "aide", "instrument": "w"}, HTEError, "instrument= cannot"),
        ("math ~ arm", {"control": "aide", "propensity": 1 / 3}, HTEError, "pair to pair"),
        ("math ~ arm", {"control": "aide", "propensity": "s"}, HTEError, "pair to pair"),
        ("math ~ c", {"control": 0}, DataError, r"40 different numbers.*dose.*I\(c > 0\)"),
        ("math ~ b", {"contrasts": "pairs"}, DataError, "dose"),
        ("math ~ name", {"contrasts": "pairs"}, DataError, "780 contrasts; the limit is 500"),
        ("math + y + b ~ name", {"contrasts": "pairs"}, DataError, "each of 3 outcomes; the limit"),
        ("math ~ typo", {"control": "regular"}, DataError, "differ only by case"),
        ("math ~ blank", {"control": "regular"}, DataError, "label '', which would be tested"),
        ("math + wild ~ w", {}, DataError, "wild is infinite"),
        ("math + g ~ w", {}, DataError, "'g'"),
        ("math + math ~ w", {}, FormulaError, "written twice"),
        ("math + `math` ~ w", {}, DataError, "Two results would be called"),
        ("math + ~ w", {}, FormulaError, "missing beside"),
        ("math + y - b ~ w", {}, FormulaError, r"I\(math \+ y - b\)"),
        ("math + y ~ w | y", {}, FormulaError, "'y' is also among the covariates"),
        ("cbind(math, y) ~ w", {}, FormulaError, r"joined by \+"),
    ],
)
def test_refusals(school, formula, options, error, message):
    data = school.assign(
        name=school.c.map("n{}".format),
        typo=school.arm.mask(school.index < 9, "Small"),
        blank=school.arm.mask(school.index < 9, ""),
        wild=school.y.mask(school.index == 3, np.inf),
    )
    with pytest.raises(error, match=message):
        run(formula, data, ["average"], **options)


def test_a_dask_input_is_inspected_once(school, same):
    readings = []

    def counted(part):
        readings.append(len(part))
        return part

    def count(formula, **options):
        readings.clear()
        with dask.config.set(scheduler="synchronous"):
            return run(formula, lazy, **options), len(readings)

    lazy = dd.from_pandas(school, npartitions=2)
    lazy = lazy.map_partitions(counted, meta=lazy._meta)
    _, alone = count("math ~ arm | a", treated="small", control="regular")
    found, together = count("math + reading ~ arm | a", control="regular")
    assert together == 2 + 4 * (alone - 2)
    eager = run("reading ~ arm | a", school, treated="aide", control="regular")
    same(found["reading: aide"], eager)


def test_outcomes_survive_a_shuffled_dask_input(school, same):
    lazy = dd.from_pandas(school, npartitions=3).shuffle("c", shuffle_method="tasks")
    found = run("math + reading ~ w | a", lazy, ["average", "constant"])
    same(found["reading"], run("reading ~ w | a", school, ["average", "constant"]))


def test_each_column_is_examined_once(school, monkeypatch):
    from hte._input import rows

    seen, examine = [], rows.contents_of
    monkeypatch.setattr(rows, "contents_of", lambda *given: seen.append(1) or examine(*given))
    run("math + reading ~ arm | a + g", school, ["average"], contrasts="pairs")
    assert len(seen) == 5


def test_the_arms_of_a_censored_time_share_a_horizon(school):
    rng = np.random.default_rng(3)
    lasts = rng.exponential(10, 400)
    leaves = rng.uniform(0, np.where(school.arm == "aide", 10, 30))
    data = school.assign(time=np.minimum(lasts, leaves), died=lasts <= leaves)
    formula = "Surv(time, died) ~ arm | a"
    found = run(formula, data, control="regular")
    (horizon,) = {found[arm]._record.context.design_facts["horizon"] for arm in found}
    assert horizon == data.time[data.arm == "aide"].quantile(0.9, interpolation="higher")
    alone = run(formula, data, treated="small", control="regular", horizon=horizon)
    assert found["small"].ate == alone.ate and found["small"].tidy().equals(alone.tidy())
    late = run(formula, data, control="regular", horizon=12)
    assert list(late) == ["small"] and "past the follow-up of arm = aide" in late.notes[0]
    mixed = run("Surv(time, died) + math ~ w | a", data, horizon=5)
    assert list(mixed) == ["Surv(time, died)", "math"]
    identical(mixed["math"], run("math ~ w | a", data))


@given(st.permutations(["p", "q", "r"]))
def test_renaming_arms_changes_only_the_labels(names):
    rng = np.random.default_rng(4)
    arm = rng.integers(0, 3, 90)
    data = {"y": arm + rng.normal(size=90), "arm": arm, "named": np.array(names)[arm]}
    with warnings.catch_warnings(action="ignore"):
        first = run("y ~ arm", data, ["average"], control=0)
        second = run("y ~ named", data, ["average"], control=names[0])
    assert [first[k].ate for k in (1, 2)] == [second[name].ate for name in names[1:]]


def test_outcomes_in_a_panel():
    rng = np.random.default_rng(6)
    unit, year = np.divmod(np.arange(600), 5)
    on = 1 * (year >= np.array([2, 3, 9])[unit % 3])
    data = pd.DataFrame({"unit": unit, "year": year, "on": on, "x": rng.normal(size=120)[unit]})
    data["jobs"] = year + on + rng.normal(size=600)
    data["pay"] = pd.Series(rng.normal(size=600)).mask(rng.random(600) < 0.03)
    data["late"] = data.pay.where(year == 4)
    found = run("jobs + pay + late ~ on | x", data, panel=("unit", "year"))
    assert list(found) == ["jobs", "pay"] and found.notes[0].startswith('Not tested: "late"')
    for outcome in found:
        identical(found[outcome], run(f"{outcome} ~ on | x", data, panel=("unit", "year")))
    text = " ".join(str(found).split())
    assert "assume parallel trends" in text and "mean changes" in text
    assert "Earlier trends For" in text
    with pytest.raises(HTEError, match="panel= cannot take several arms"):
        run("jobs ~ I(on * (1 + unit % 2))", data, panel=("unit", "year"), control=0)
