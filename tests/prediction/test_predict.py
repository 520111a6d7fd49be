"""result.predict: what it estimates under each option, and what it makes of new tables."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import hte
from hte import _limits

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")


def trial(n=1_200, seed=0, noise=0.3):
    """The effect is 1 + x."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n), "v": rng.uniform(1, 3, n)})
    data["site"], data["w"] = rng.choice(list("abc"), n), rng.integers(0, 2, n)
    data["y"] = data.v + data.w * (1 + data.x) + noise * rng.normal(size=n)
    return data.set_axis(np.arange(n)[::-1] * 2)


def fitted(formula="y ~ w | x + v + site", data=None, **options):
    data = trial() if data is None else data
    return hte.hte_test(formula, data, "average", progress=False, **options)


def error(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2))


@pytest.fixture(scope="module")
def result():
    return fitted()


def test_predictions_follow_the_effect_and_average_to_it(result):
    predicted = result.predict()
    assert error(predicted, 1 + trial().x) < 0.06
    assert predicted.mean() == pytest.approx(result.ate.estimate)
    pd.testing.assert_series_equal(predicted, result.predict(trial()[["site", "v", "x"]]))


def test_a_constant_effect_is_predicted_flat():
    data = trial(noise=1).eval("y = y - w * x")
    result = fitted(data=data)
    assert result.predict().std() < result.ate.std_error


def test_a_shape_outside_the_first_list_is_found():
    data = trial().eval("y = y - w * x")
    effect = 2.0 * data.x.between(0.2, 0.6) * (data.site == "b")
    assert error(fitted(data=data.assign(y=data.y + data.w * effect)).predict(), 1 + effect) < 0.25


def test_units_and_the_order_of_rows_do_not_matter(result):
    data = trial().eval("y = 100 * y + 7").eval("x = 3 * x + 5").sample(frac=1, random_state=0)
    predicted = fitted(data=data, better="lower").predict().reindex(trial().index)
    np.testing.assert_allclose(predicted, 100 * result.predict(), rtol=1e-6)


@pytest.mark.parametrize(
    "tail, options",
    [
        (" || c", {}),
        ("", {"strata": "c"}),
        ("", {"weights": "v"}),
        ("", {"by": "x"}),
        ("", {"target": "treated"}),
        ("", {"target": "treated", "by": "x", "weights": "v"}),
    ],
)
def test_under_confounding_with_each_option(tail, options):
    data, rng = trial(), np.random.default_rng(1)
    data["w"], data["c"] = 1 * (rng.random(1_200) < expit(data.v - 2 + data.x)), data.index % 80
    data["y"] = 2 * data.v + data.x + data.w * (1 + data.x) + 0.3 * rng.normal(size=1_200)
    result = fitted("y ~ w | x + v" + tail, data, **options)
    weights = data.get(options.get("weights"), 1 + 0 * data.w)
    weights = weights * data.w if "target" in options else weights
    assert error(result.predict(), 1 + data.x) < 0.1
    assert np.average(result.predict(), weights=weights) == pytest.approx(result.ate.estimate)


def test_by_averages_over_the_other_covariates_and_needs_only_its_own():
    data = trial().eval("v = v + x").eval("y = y + w * v")
    predicted = fitted("y ~ w | x + bs(v, df=4) + site", data, by="x").predict(data[["x"]])
    assert error(predicted, 3 + 2 * data.x) < 0.1


def test_the_exposure_is_held_fixed():
    data = trial().assign(c=np.arange(1_200) // 20)
    data["high"] = data.c % 2
    data["v"] += data.high
    data["y"] += 2 * data.w * data.high
    assert (
        error(fitted("y ~ w | x + v || c + high", data).predict(data[["x", "v"]]), 2 + data.x) < 0.1
    )


def test_a_censored_time():
    data, rng = trial(), np.random.default_rng(2)
    time, stop = 1 + data.w * (1 + data.x) + rng.random(1_200), rng.uniform(0, 12, 1_200)
    data = data.assign(t=np.minimum(time, stop), died=time < stop)
    assert (
        error(fitted("Surv(t, died) ~ w | x + v", data, horizon=3.9).predict(), 1 + data.x) < 0.15
    )


def test_a_panel_predicts_on_the_rows_before_adoption():
    rng = np.random.default_rng(3)
    units = pd.DataFrame({"id": range(400), "x": rng.uniform(-1, 1, 400)})
    data = units.assign(start=rng.choice([2, 3, 9], 400)).merge(
        pd.DataFrame({"t": range(4)}), "cross"
    )
    data["w"] = 1 * (data.t >= data.start)
    data["y"] = data.id % 7 + data.t + data.w * (1 + data.x) + 0.2 * rng.normal(size=1_600)
    result = fitted("y ~ w | x", data, panel=("id", "t"))
    assert result.predict().notna().equals(result.scores().notna())
    assert error(result.predict(data), 1 + data.x) < 0.1


def test_gaps_are_nan_unless_they_were_kept():
    data = trial()
    data["y"] += data.w * (data.index < 400) * (2 - data.x)
    data.loc[data.index < 400, "x"] = np.nan
    dropped, kept = fitted(data=data), fitted("y ~ w | x * v + site", data, missing="keep")
    assert dropped.predict().isna().equals(data.x.isna())
    pd.testing.assert_series_equal(dropped.predict(), dropped.predict(data))
    assert error(kept.predict(data), 1 + data.x.fillna(2)) < 0.15
    assert kept.predict(data.assign(v=np.nan)).isna().all()


@pytest.mark.parametrize("term", ["x", "bs(x, df=4)", "I(x**3)", "scale(x) * v", "log(x + 2)"])
def test_level_outside_the_range(term):
    low, high = trial().x.min(), trial().x.max()
    result = fitted(f"y ~ w | {term} + v")
    far, lowest, highest, further = result.predict({"x": [-50, low, high, 1e9], "v": [2] * 4})
    assert (far, further) == pytest.approx((lowest, highest)) and highest > lowest + 1


def test_a_terms_value_is_bounded_and_not_its_inputs():
    data = trial().assign(year=lambda d: 2015 + d.index % 5)
    data["born"] = data.year - (45 + 20 * data.x).round()
    for term in ("I(year - born)", "I(year - born) * v"):
        new = {"year": [2017, 2030, 2030], "born": [1987, 2000, 1970], "v": [2] * 3}
        then, later, older = fitted(f"y ~ w | {term}", data).predict(new)
        assert then == later < older - 1


def test_a_spline_of_a_ratio_stays_level():
    data = trial().eval("x = x + 2").eval("y = y + w * x / v")
    assert np.isfinite(fitted("y ~ w | bs(x / v, df=4)", data).predict({"x": [3], "v": [0.5]})[0])


def test_a_large_sample_has_the_ranges_of_all_its_rows(monkeypatch):
    monkeypatch.setattr(_limits, "PILOT_ROWS", 300)
    data = trial().eval("inc = exp(x)")
    predicted = fitted("y ~ w | log(inc)", data).predict({"inc": [-1, 0, data.inc.min(), 1]})
    assert predicted[0] == predicted[1] == predicted[2] < predicted[3]


def test_a_change_in_risk_is_at_most_one():
    data, rng = trial(), np.random.default_rng(4)
    data["y"] = rng.random(1_200) < data.w * np.clip(0.8 + data.x + (data.v - 2) / 4, 0, 1)
    result = fitted(data=data)
    assert result.predict().max() == 1
    assert result.predict().mean() == pytest.approx(result.ate.estimate)


def test_a_time_gained_is_at_most_the_horizon():
    data = trial().assign(t=lambda d: 0.01 + 30 * d.w * expit(9 * d.x + 3 * d.v - 6), died=1)
    assert 1.5 < fitted("Surv(t, died) ~ w | x + v", data, horizon=2).predict().max() <= 2


def test_a_place_where_treatment_was_nearly_certain_gets_no_wild_effect():
    data, rng = trial(400, noise=1), np.random.default_rng(5)
    data["w"] = 1 * (rng.random(400) < expit(9 * data.x + 4 * (data.site == "a")))
    data["y"] = data.v + data.x + data.w + rng.normal(size=400)
    assert fitted(data=data).predict().std() < 0.5


def test_a_baseline_of_many_terms_does_not_flatten_the_effect():
    """With little noise, the slope is that of the regression on the baseline and w · x together."""
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": np.arange(200) % 25})
    data["w"] = np.arange(200) // 25 % 2
    data["y"] = data.g % 7 + data.w * data.x + 0.01 * rng.normal(size=200)
    predicted = fitted("y ~ w | x + C(g)", data).predict()
    assert np.polyfit(data.x, predicted, 1)[0] == pytest.approx(1, abs=0.03)


def test_a_bend_in_each_arms_own_index_is_found():
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.normal(size=(1_500, 4)), columns=list("abcd"))
    treated, control = np.maximum(data.a + data.b, 0), np.maximum(data.c + data.d, 0)
    data["w"] = rng.integers(0, 2, 1_500)
    data["y"] = np.where(data.w, treated, control) + 0.5 * rng.normal(size=1_500)
    # The best linear fit errs by 0.60.
    assert error(fitted("y ~ w | .", data).predict(), treated - control) < 0.4


@pytest.mark.parametrize(
    "formula, options, alone, named",
    [
        ("x + site", {}, "site == 'a'", r"\(site = a\)"),
        ("x + site", {"by": "site"}, "site == 'a'", r"\(site = a\)"),
        ("x + site", {"strata": "site"}, "site == 'b'", r"\(site = b\)"),
        ("x + k", {}, "k == 2", r"\(k = 2\)"),
        ("x + site * C(k)", {}, "site == 'c' and k == 1", "both arms. The"),
    ],
)
def test_where_one_arm_has_nobody_there_is_no_prediction(formula, options, alone, named):
    data = trial().assign(k=lambda d: d.index % 3)
    alone = data.eval(alone)
    result = fitted(f"y ~ w | {formula}", data.assign(w=data.w * ~alone), **options)
    for predict in (result.predict, pickle.loads(pickle.dumps(result.predictor())).predict):
        with pytest.warns(hte.HTEWarning, match=f"for {alone.sum()} rows.*{named}"):
            assert predict(data).isna().equals(alone)
    assert result.predict().isna().equals(alone)
    assert result.predict().mean() == pytest.approx(result.ate.estimate)


def test_a_spline_in_a_date_stays_level():
    data = trial().assign(day=lambda d: pd.Timestamp("2020") + pd.to_timedelta(d.x * 99, "D"))
    days = {"day": [data.day.max(), pd.Timestamp("2031")]}
    result = fitted("y ~ w | bs(day, df=4)", data)
    assert np.ptp(result.predict(days)) < 1e-9
    with pytest.raises(hte.DataError, match="held dates in the sample"):
        result.predict({"day": [5]})


def test_every_kind_of_table(result):
    data = trial()
    expected, columns = result.predict(data), data.to_dict("list")
    for table in (columns, pl.DataFrame(columns), pl.DataFrame(columns).lazy()):
        np.testing.assert_allclose(result.predict(table), expected)
    reordered = data.astype({"site": pd.CategoricalDtype(list("zcba")), "x": str})
    np.testing.assert_allclose(result.predict(reordered), expected)
    assert result.predict(data[:0]).empty
    pd.testing.assert_series_equal(result.predict(data.iloc[3]), expected.iloc[[3]])
    assert result.predict(data[:1]).item() == pytest.approx(expected.iloc[0])
    lazy = result.predict(dd.from_pandas(data, 3))
    assert isinstance(lazy, dd.Series)
    pd.testing.assert_series_equal(lazy.compute(), expected.sort_index())


def test_a_large_sample_is_fitted_on_all_its_rows_in_memory_or_dask(monkeypatch):
    monkeypatch.setattr(_limits, "PILOT_ROWS", 500)
    data = trial(16_000, noise=4).sort_index()
    in_memory, lazy = fitted(data=data).predict(), fitted(data=dd.from_pandas(data, 2)).predict()
    assert np.polyfit(data.x, in_memory, 1)[0] == pytest.approx(1, abs=0.3)  # t is 1.6 in the pilot
    np.testing.assert_allclose(lazy.compute(), in_memory, atol=1e-4)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.rename(columns={"site": "Site"}), "lack 'site'.*Did you mean 'Site'"),
        (lambda d: d.replace({"site": {"a": "z"}}), "'site' is 'z' in .* did not have"),
        (lambda d: d.assign(x="high"), "'x' held numbers in the sample, but here holds 'high'"),
        (lambda d: d.assign(x=np.inf), "x is infinite"),
        (lambda d: pd.concat([d, d.x], axis=1), "two columns called 'x'"),
        (lambda d: d.to_numpy(), "must be a pandas"),
    ],
)
def test_bad_tables(result, change, message):
    with pytest.raises(hte.DataError, match=message):
        result.predict(change(trial()))


def test_a_term_that_reads_other_rows_is_refused_for_new_ones():
    result = fitted("y ~ w | I(x - x.mean())")
    assert error(result.predict(), 1 + trial().x) < 0.1
    with pytest.raises(hte.FormulaError, match="depends on other rows"):
        result.predict(trial()[:5])


@pytest.mark.parametrize("call", ["predict", "predictor", "targeting"])
def test_refusals(result, call):
    refused = {
        "stored result keeps no rows": pickle.loads(pickle.dumps(fitted("y ~ w | x"))),
        "instrument=": fitted(data=trial().eval("z = w"), instrument="z"),
        "needs a covariate": fitted("y ~ w"),
        'by="1"': fitted(by="1"),
    }
    for message, each in refused.items():
        with pytest.raises(hte.HTEError, match=message):
            getattr(each, call)()
