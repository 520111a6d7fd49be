"""Table 1, simple slopes, the user's own cut points and odds ratios, against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.weightstats import DescrStatsW

import hte
from hte import hte_test

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1_200
    data = pd.DataFrame({"age": rng.integers(20, 80, n), "sex": rng.integers(0, 2, n)})
    data = data.assign(g=rng.choice(list("abc"), n), w=rng.integers(0, 2, n), c=np.arange(n) // 10)
    data["y"] = data.age / 20 + data.w * (data.age - 45) / 40 + rng.normal(size=n)
    data["sick"] = 1 * (rng.random(n) < 0.3 + 0.2 * data.w * (data.g == "a") + 0.2 * data.sex)
    data["chose"] = 1 * (rng.random(n) < 0.15 + 0.3 * data.sex + 0.3 * (data.g == "b"))
    return data.assign(s=rng.uniform(0.5, 2, n), gappy=data.age.mask(rng.random(n) < 0.1))


@pytest.fixture(scope="module")
def result(data):
    return hte_test("y ~ w | age + sex + g", data, "average")


# Table 1


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
def test_balance_is_that_under_a_logits_weights(data, target):
    table = hte_test("y ~ chose | sex + g", data, "average", target=target).balance()
    assert table.variable.tolist() == ["sex", "g", "g", "g"]
    assert table.level.tolist() == [None, "a", "b", "c"]
    p = smf.logit("chose ~ sex + g", data).fit(disp=0).predict()
    tilt = {"all": 1, "treated": p, "overlap": p * (1 - p)}[target]
    weights = tilt / np.where(data.chose, p, 1 - p)
    x = pd.concat([data.sex, pd.get_dummies(data.g)], axis=1).to_numpy(float)
    one, zero = (DescrStatsW(x[data.chose == arm], ddof=1) for arm in (1, 0))
    after = [DescrStatsW(x[data.chose == arm], weights[data.chose == arm]).mean for arm in (1, 0)]
    pooled = np.sqrt((one.var + zero.var) / 2)
    expected = [one.mean, zero.mean, one.std, zero.std, (one.mean - zero.mean) / pooled]
    np.testing.assert_allclose(table.iloc[:, 2:7].T, expected)
    np.testing.assert_allclose(table.difference_adjusted, np.subtract(*after) / pooled, atol=2e-3)


def test_balance_with_weights_gaps_and_a_far_origin(data):
    far = data.assign(gappy=data.gappy + 1e9)
    table = hte_test("y ~ w | gappy", far, "average", weights="s", missing="keep").balance()
    assert table.level.tolist() == [None, "missing"]
    treated = data[data.w == 1]
    seen = treated.dropna()
    assert table.mean_treated[0] - 1e9 == pytest.approx(np.average(seen.gappy, weights=seen.s))
    assert table.sd_treated[0] ** 2 == pytest.approx(np.cov(seen.gappy, aweights=seen.s))
    assert table.mean_treated[1] == pytest.approx(
        np.average(treated.gappy.isna(), weights=treated.s)
    )


def test_table_one_prints_in_the_users_words_and_is_stored(data):
    labels = {"age": "Age (years)", ("sex", 1): "female", ("g", "a"): "north"}
    result = hte_test("y ~ w | age + sex + g", data, "average", labels=labels)
    text, treated = result.summary(table="balance"), data[data.w == 1]
    lines = [" ".join(line.split()) for line in text.splitlines()]
    north = treated.g == "a"
    for start in (
        f"Age (years) {treated.age.mean():.1f} ({treated.age.std():.1f})",
        f"sex = female {treated.sex.sum()} ({treated.sex.mean():.1%})",
        f"north {north.sum()} ({north.mean():.1%})",
    ):
        assert any(line.startswith(start) for line in lines)
    assert pickle.loads(pickle.dumps(result)).summary(table="balance") == text


def test_balance_of_an_instrument_a_dose_and_no_covariates(data):
    taken = data.assign(took=data.w * data.chose)
    table = hte_test("y ~ took | age", taken, "average", instrument="w").balance()
    assert table.mean_treated[0] == pytest.approx(data.age[data.w == 1].mean())
    dose = hte_test("s ~ Dose(y) | age", data, "average")
    assert f"{data.age.corr(data.y):.2f}" in dose.summary(table="balance")
    with pytest.raises(hte.DataError, match="no arms"):
        dose.balance()
    with pytest.raises(hte.DataError, match="no covariates"):
        hte_test("y ~ w", data).balance()


# The effect at chosen values


def test_the_line_is_the_regression_of_the_scores(data, result):
    found = result.effect_at("age", [30, 50, 70], shape="line")
    assert list(found) == ["value", *ESTIMATE, "pvalue"]
    fit = sm.OLS(result.scores(), sm.add_constant(data.age)).fit(cov_type="HC2")
    expected = fit.t_test([[1, 30], [1, 50], [1, 70]])
    np.testing.assert_allclose(found.estimate, expected.effect)
    np.testing.assert_allclose(found.std_error, expected.sd, rtol=0.03)
    assert np.diff(found.estimate)[0] / 20 == pytest.approx(result.slopes(alone=True).estimate[0])


@pytest.mark.parametrize("cluster", ["", " || c"])
def test_the_line_is_near_the_textbooks_simple_slopes(data, cluster):
    found = hte_test(f"y ~ w | age{cluster}", data, "average").effect_at("age", shape="line")
    np.testing.assert_allclose(found.value, data.age.mean() + data.age.std() * np.arange(-1, 2))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.c}} if cluster else {}
    fit = smf.ols("y ~ w * age", data).fit(**errors or {"cov_type": "HC2"})
    expected = fit.t_test([[0, 1, 0, value] for value in found.value])
    np.testing.assert_allclose(found.estimate, expected.effect, atol=0.2 * expected.sd.min())
    np.testing.assert_allclose(found.std_error, expected.sd, rtol=0.04)


def test_the_marked_region_ends_where_the_p_value_is_alpha(result):
    ax = result.plot("effect", "age", shape="line")
    ends = sorted(
        x for patch in ax.patches for x in (patch.get_x(), patch.get_x() + patch.get_width())
    )
    assert ends[0] == 20 and ends[-1] == pytest.approx(79) and len(ends) == 4
    np.testing.assert_allclose(result.effect_at("age", ends[1:3], "line").pvalue, 0.05, atol=5e-4)
    assert f"{ends[2]:.1f}" in ax.texts[-1].get_text()


@pytest.mark.parametrize("x", ["age", "g", "sex"])
def test_the_curve_is_the_plots(result, x):
    drawn = result._record.followups.get(f"effect along {x}")
    found = result.effect_at(x, drawn["x"])
    np.testing.assert_allclose(found.estimate, drawn["estimate"])
    assert (found.conf_low > drawn["low"]).all() and found.value.tolist() == drawn["x"]


def test_the_curve_between_and_beyond_the_values(result):
    with pytest.warns(hte.HTEWarning, match="No estimate at age = 200"):
        found = result.effect_at("age", [40, 40.25, 41, 200]).estimate
    assert found[1] == pytest.approx(0.75 * found[0] + 0.25 * found[2]) and np.isnan(found[3])
    with pytest.warns(hte.HTEWarning, match="extrapolat"):
        assert np.isfinite(result.effect_at("age", 200, "line").estimate[0])


def test_dates_gaps_and_an_exposure(data):
    dated = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.gappy, "D"))
    by_day, by_number = (
        hte_test(f"y ~ w | {x} || c + e", dated.assign(e=data.c % 2), "average", missing="keep")
        for x in ("day", "gappy")
    )
    for shape in ("curve", "line"):
        found = by_day.effect_at("day", ["2020-01-31"], shape)
        np.testing.assert_allclose(
            found[ESTIMATE], by_number.effect_at("gappy", 30, shape)[ESTIMATE]
        )
    assert by_day.effect_at("day", "2020-01-31").exposure.tolist() == ["e = 0", "e = 1"]
    cut = by_day.subgroups("day", cuts={"day": "2020-01-31"})
    assert cut.level.tolist() == ["≤ 2020-01-31", "> 2020-01-31", "missing"]
    assert cut.nobs.tolist() == [
        (data.gappy <= 30).sum(),
        (data.gappy > 30).sum(),
        data.gappy.isna().sum(),
    ]


# Cut points and odds


@given(st.lists(st.integers(15, 85), min_size=1, max_size=4, unique=True))
def test_cuts_are_pandas_cuts(data, result, points):
    table = result.subgroups("age", cuts={"age": points})
    groups = result.scores().groupby(pd.cut(data.age, [0, *sorted(points), 100]), observed=True)
    assert table.nobs.tolist() == groups.size().tolist()
    both = (table.n_treated > 0) & (table.n_control > 0)
    np.testing.assert_allclose(table.estimate[both], groups.mean()[both.to_numpy()])


def test_cuts_reach_the_table_and_the_plot_and_leave_the_result_as_it_was(data, result):
    usual, cuts = result.subgroups(), {"age": [40, 65]}
    table = result.subgroups("age", cuts=cuts)
    assert table.subgroup.tolist() == ["age ≤ 40", "age over 40 to 65", "age > 65"]
    assert "over 40 to 65" in result.summary("markdown", "subgroups", cuts=cuts)
    ax = result.plot("subgroups", "age", cuts=cuts)
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == table.subgroup.tolist()
    pd.testing.assert_frame_equal(result.subgroups(), usual)
    band = pd.cut(data.age, [0, 40, 65, 100])
    fit = sm.OLS(result.scores(), pd.get_dummies(band, dtype=float)).fit(cov_type="HC2")
    np.testing.assert_allclose(table.std_error, fit.bse, rtol=0.03)


def test_a_cut_is_exact_in_single_precision_and_past_the_pilot():
    rng, n = np.random.default_rng(0), 21_000
    x = np.append(rng.random(n - 500), [0.1] * 500).astype(np.float32)
    data = {"x": x, "w": rng.integers(0, 2, n), "y": rng.normal(size=n)}
    table = hte_test("y ~ w | x", data, "average").subgroups(cuts={"x": [0.1, 0.5]})
    assert table.nobs.cumsum().tolist() == [(x <= np.float32(0.1)).sum(), (x <= 0.5).sum(), n]


def test_odds_ratios_are_the_logits(data):
    result = hte_test("sick ~ w | g", data, "average")
    table = result.subgroups("g", joint=False, scale="odds")
    fit = smf.logit("sick ~ 0 + g + g:w", data).fit(disp=0)
    np.testing.assert_allclose(table.estimate, np.exp(fit.params[3:]))
    np.testing.assert_allclose(table.std_error / table.estimate, fit.bse[3:], rtol=0.01)
    np.testing.assert_allclose(table[["conf_low", "conf_high"]], np.exp(fit.conf_int()[3:]), 0.01)
    wald = fit.wald_test(np.diff(np.eye(6)[3:], axis=0), scalar=True)
    assert np.log(table.pvalue_interaction[0]) == pytest.approx(np.log(wald.pvalue), rel=0.05)
    treated, control = (each.estimate for each in (result.mean_treated, result.mean_control))
    everyone = f"{treated / (1 - treated) / (control / (1 - control)):.2f}"
    text = result.summary(table="subgroups", scale="odds")
    assert "Odds ratio" in text.replace("\n", " ") and everyone in text.split("Everyone")[1].split()
    ax = result.plot("subgroups", scale="odds")
    assert ax.get_xscale() == "log" and "Odds ratio" in ax.get_xlabel()


def test_odds_of_the_other_outcome_are_the_inverse_and_need_both_outcomes(data):
    data = data.assign(sick=data.sick.mask((data.g == "c") & (data.w == 1), 1))
    with pytest.warns(hte.HTEWarning, match='"g = c" .an arm has only events'):
        table = hte_test("sick ~ w | g + sex", data, "average").subgroups("g + sex", scale="odds")
    other = hte_test("I(1 - sick) ~ w | g + sex", data, "average").subgroups(
        "g + sex", scale="odds"
    )
    np.testing.assert_allclose(table.conf_low, 1 / other.conf_high, rtol=0.01)
    assert table.estimate.isna().tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda r: r.effect_at("agee", 3), "Did you mean 'age'"),
        (lambda r: r.effect_at("age", ["old"]), "must be numbers"),
        (lambda r: r.effect_at("age", []), "at least one"),
        (lambda r: r.effect_at("g", ["z"]), "must be its levels"),
        (lambda r: r.effect_at("sex", 0.5), "takes only the values 0, 1"),
        (lambda r: r.effect_at("g", shape="line"), "has levels"),
        (lambda r: r.effect_at("age", shape="linear"), "Did you mean 'line'"),
        (lambda r: r.plot("slopes", shape="line"), 'shape= is for kind="effect"'),
        (lambda r: r.plot("effect", cuts={"age": 40}), 'cuts= is for kind="subgroups"'),
        (lambda r: r.subgroups(cuts=[40]), "cuts= takes a dict"),
        (lambda r: r.subgroups(cuts={"agee": 40}), "Did you mean 'age'"),
        (lambda r: r.subgroups(cuts={"g": 1}), "has levels"),
        (lambda r: r.subgroups(cuts={"age": [np.nan]}), "must be numbers"),
        (lambda r: r.subgroups(cuts={"age": []}), "at least one"),
        (lambda r: r.subgroups("sex", cuts={"age": 40}), "by= leaves out"),
        (lambda r: r.subgroups(scale="odds"), "0/1 outcome"),
    ],
)
def test_refusals(result, ask, message):
    with pytest.raises(hte.HTEError, match=message):
        ask(result)


def test_a_stored_result_says_what_needs_the_rows(data):
    result = hte_test("sick ~ w | age", data, "average")
    size = len(pickle.dumps(result))
    asks = {
        "cuts=": lambda r: r.subgroups(cuts={"age": 40}),
        'scale="odds"': lambda r: r.subgroups(scale="odds"),
        "effect_at": lambda r: r.effect_at("age", 40),
        'shape="line"': lambda r: r.plot(shape="line"),
    }
    for name, ask in asks.items():
        ask(result)
        with pytest.raises(hte.HTEError, match=f"keeps no rows, which {name}"):
            ask(pickle.loads(stored := pickle.dumps(result)))
        assert len(stored) == size


def test_table_1_counts_a_column_of_two_codes(data):
    coded = data.assign(sex=1 + 8 * data.sex, three=1 + data.c % 3)
    result = hte_test("y ~ w | sex + three", coded, "average", labels={("sex", 9): "male"})
    men = data.sex[data.w == 1]
    rows = [" ".join(line.split()) for line in result.summary(table="balance").splitlines()]
    assert any(row.startswith(f"sex = male {men.sum()} ({men.mean():.1%})") for row in rows)
    assert any(row.startswith(f"three {coded.three[data.w == 1].mean():.2f} (") for row in rows)
    assert result.balance().mean_treated[0] == pytest.approx(1 + 8 * men.mean())
