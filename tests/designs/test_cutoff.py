"""Regression discontinuities, sharp and fuzzy."""

import pickle
import re

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import hte
from hte._numerics.local_polynomials import Side, mse_bandwidth

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
LINES, QUADRATICS = "y ~ w * score", "y ~ w * (score + I(score**2))"


def study(rows=2_000, gap=0.0):
    """The effect is 1, and `gap` more in group 1, whose trend is also steeper."""
    rng = np.random.default_rng(0)
    score, g, x = rng.uniform(-1, 1, rows), rng.integers(0, 2, rows), rng.normal(size=rows)
    w = 1 * (score >= 0)
    y = 5 + (1 + 3 * g) * score + w * (1 + gap * g - score**2) + 0.5 * rng.normal(size=rows)
    data = pd.DataFrame({"y": y, "w": w, "score": score, "g": g, "x": x})
    return data.assign(c=np.arange(rows) % 40, s=rng.uniform(0.5, 2, rows))


def run(formula, data, null="all", running="score", **options):
    return hte.hte_test(formula, data, null, running=running, n_boot=199, **options)


def local(formula, data, width, weights=1):
    weights = weights * (1 - data.score.abs() / width)
    return smf.wls(formula, data[weights > 0], weights=weights[weights > 0]).fit(cov_type="HC2")


def codes(result):
    return [note.code for note in result._record.context.warnings]


@pytest.fixture(scope="module")
def varied():
    return run("y ~ w | x + g", study(gap=-2))


@pytest.mark.parametrize("weights", [None, "s"])
def test_the_estimate_is_the_lines_and_the_interval_the_quadratics(weights):
    data = study()
    result = run("y ~ w", data, "average", bandwidth=0.4, weights=weights)
    ate, weights = result.ate, data[weights] if weights else 1
    lines, quadratics = (local(terms, data, 0.4, weights) for terms in (LINES, QUADRATICS))
    assert ate.estimate == pytest.approx(lines.params["w"])
    assert (ate.conf_low + ate.conf_high) / 2 == pytest.approx(quadratics.params["w"])
    assert ate.std_error == pytest.approx(quadratics.bse["w"])
    assert (result.bandwidth, result.nobs) == (0.4, lines.nobs)
    assert result.mean_control.estimate == pytest.approx(lines.params["Intercept"])
    assert result.mean_treated.estimate == pytest.approx(lines.params[:2].sum())


def test_lines_that_are_plainly_biased_give_way():
    data = study().assign(y=lambda d: d.y + 30 * d.w * d.score**2)
    result = run("y ~ w", data, "average", bandwidth=1)
    assert result.ate.estimate == pytest.approx(local(QUADRATICS, data, 1).params["w"])
    assert "fell outside" in str(result)


def test_the_bandwidth_nears_the_one_that_the_true_curve_gives():
    """Imbens and Kalyanaraman's (2012) Lemma 3.1, with 3.4375 for the triangular kernel."""
    rng, rows = np.random.default_rng(0), 100_000
    distance = np.sort(rng.random((2, rows // 2)), axis=1)
    sides = [
        Side(sign * d, curve * d**2 + rng.normal(size=len(d)), np.ones(len(d)), None)
        for sign, curve, d in zip((-1, 1), (10, -10), distance, strict=True)
    ]
    best = 3.4375 * (2 / (0.5 * 40**2 * rows)) ** 0.2
    assert mse_bandwidth(sides) == pytest.approx(best, rel=0.1)


def test_the_bandwidth_is_near_rdrobusts():
    """Its rdbwselect gives 0.00522 for these rows."""
    result = run("support ~ transfer", hte.datasets.load("transfers"), "average", "income")
    assert result.bandwidth == pytest.approx(0.00522, rel=0.2)


def test_subgroups_slopes_and_drivers_find_the_gap(varied):
    assert all(varied[null].reject for null in ("constant", "nonnegative"))
    table = varied.subgroups(by="g")
    for row, (_, rows) in zip(table.itertuples(), study(gap=-2).groupby("g"), strict=True):
        fit = local(QUADRATICS, rows, varied.bandwidth)
        assert row.estimate == pytest.approx(fit.params["w"], abs=fit.bse["w"] / 2)
    assert varied.slopes().estimate[1] == pytest.approx(-2, abs=0.5)
    assert (varied.drivers().pvalue_adjusted <= 0.05).tolist() == [False, True]
    assert not codes(varied)
    predicted = varied.predict(pd.DataFrame({"x": 0, "g": [0, 1]}))
    np.testing.assert_allclose(predicted, [1, -1], atol=0.25)
    with pytest.raises(hte.HTEError, match="targeting.. cannot take running="):
        varied.targeting()


def test_a_steeper_trend_in_one_group_is_no_variation():
    assert not run("y ~ w | x + g", study(), "constant")["constant"].reject


@settings(max_examples=4)
@given(st.sampled_from([-1e4, -1, 1e-5]), st.sampled_from([0, 7, -1e3]))
def test_units_origin_and_direction_do_not_matter(unit, origin):
    data = study(500)
    first = run("y ~ w | g", data, "average")
    moved = data.assign(score=unit * (data.score + origin))
    second = run("y ~ w | g", moved, "average", cutoff=unit * origin)
    assert second.bandwidth == pytest.approx(abs(unit) * first.bandwidth)
    assert second.ate.estimate == pytest.approx(first.ate.estimate)
    assert second.pvalue == pytest.approx(first.pvalue, rel=1e-4)


@pytest.mark.parametrize("rule", [">", ">=", "<", "<="])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rows_at_the_cutoff_go_where_the_treatment_puts_them(rule, dtype):
    data = study(600).assign(score=lambda d: d.score.round(1).astype(dtype))
    data["w"] = data.score.astype(float).round(1).to_frame().eval(f"score {rule} 0.1")
    result = run("y ~ w", data, "average", cutoff=0.1)
    assert "sharp: those " + ("above" if ">" in rule else "below") in str(result)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_fuzzy_effect_is_the_ratio_of_two_jumps(direction):
    data = study()
    keen = np.random.default_rng(1).normal(size=len(data))
    data["took"] = 1 * (keen + direction * (2 * data.w - 1) > 0)
    data["y"] = data.score + 2 * data.took + keen
    result = run("y ~ took", data, "average", bandwidth=0.8)
    jumps = [local(f"{of} ~ w * score", data, 0.8).params["w"] for of in ("y", "took")]
    assert result.ate.estimate == pytest.approx(jumps[0] / jumps[1])
    assert result.ate.conf_low < 2 < result.ate.conf_high and not result.notes
    assert "among compliers at the cut-off" in " ".join(str(result).split())


def test_each_threat_brings_its_own_warning():
    data = study()
    sorted_rows = data[~(data.score.between(-0.2, 0) & (data.c % 4 > 0))]
    threats = {
        "rows pile up": (sorted_rows, "pile up just above the cut-off in score"),
        "covariates jump": (data.assign(x=data.x + 2 * data.w), "x jumps at the cut-off"),
        "few values": (data.assign(score=np.floor(6 * data.score)), "Few values"),
    }
    for code, (rows, text) in threats.items():
        with pytest.warns(hte.HTEWarning, match=text):
            assert codes(run("y ~ w | x + g", rows, "average")) == [code]


def test_older_options_work_together():
    data = study(gap=-2).assign(
        x=lambda d: d.x.mask(d.c == 0), arm=lambda d: d.w.map("ab".__getitem__)
    )
    options = {"by": "g", "weights": "s", "missing": "keep", "better": "lower", "treated": "b"}
    both = run("y + s ~ arm | x + g || c", data, strata="g", **options)
    assert both["y"]["constant"].reject and both["y"].n_clusters == 40
    assert both["y"].bandwidth != both["s"].bandwidth and "nonpositive" in both["y"]
    assert str(pickle.loads(pickle.dumps(both))) == str(both)


def test_the_plot_shows_the_local_lines(varied):
    below, above, _ = pickle.loads(pickle.dumps(varied)).plot("cutoff").lines
    jump = above.get_ydata()[0] - below.get_ydata()[0]
    assert jump == pytest.approx(local(LINES, study(gap=-2), varied.bandwidth).params["w"])
    for kind in ("effect", "subgroups", "slopes", "null"):
        assert varied.plot(kind).get_xlabel()
    with pytest.raises(hte.HTEError, match=r'no overlap.*plot\("cutoff"\)'):
        varied.plot("overlap")
    plt.close("all")


def test_a_bend_in_take_up_is_no_jump():
    data = study(rows=6_000)
    chance = np.where(data.score >= 0, 0.25 - 0.6 * data.score**2, 0.3 + 0.7 * data.score**2)
    data["taken"] = 1 * (np.random.default_rng(1).random(len(data)) < chance)
    lines, quadratics = (local(f"taken{f[1:]}", data, 1) for f in (LINES, QUADRATICS))
    assert lines.tvalues["w"] > 2 and quadratics.params["w"] < 0
    with pytest.raises(hte.DataError, match="lines and quadratics find jumps of opposite signs"):
        run("y ~ taken", data, "average", bandwidth=1)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ w", {"cutoff": 5}, "No row lies above the cut-off of 5: 'score' runs from"),
        ("y ~ w", {"cutoff": 0.5}, r"'w' does not change where 'score' passes 0.5.*cutoff=0\.$"),
        ("y ~ w", {"cutoff": 0.02}, r"but between -\S+ and 0\.00\d+\. .*cutoff=0\.$"),
        ("y ~ I(score >= 0.25)", {"cutoff": 0.2}, r"as in cutoff=0\.25\.$"),
        ("I(score > 0.8) ~ w", {}, "is 0 in every row"),
        ("y ~ g", {}, "share with 'g' does not clearly jump.*Check cutoff="),
        ("y ~ w", {"bandwidth": 0.001}, "bandwidth=0.001 leaves.*widen it"),
        ("y ~ w", {"bandwidth": -1}, "bandwidth= takes one number above zero"),
        ("y ~ w", {"cutoff": "0"}, "cutoff= takes one number"),
        ("y ~ w", {"running": "sign"}, "'sign' has 1 value.*leave running= out"),
        ("y ~ w", {"running": "word"}, "'word' must hold numbers"),
        ("y ~ w", {"running": "day"}, "'day' holds dates.*days since"),
        ("y ~ w", {"running": "endless"}, "endless is infinite"),
        ("y ~ w", {"running": ["score"]}, "running= takes the name of one column"),
        ("y ~ w", {"running": "y"}, "both the outcome and the running"),
        ("y ~ w", {"running": None, "cutoff": 1}, "cutoff= is for a regression discontinuity"),
        ("y ~ w | score", {}, "'score' is among the covariates.*Take it out"),
        ("y ~ w", {"instrument": "g"}, "running= cannot take instrument="),
        ("y ~ w", {"null": "dominance"}, r'cannot test null="dominance".*I\(y > level\)'),
        ("y ~ w", {"trim": 0.1}, "cannot take trim="),
        ("y ~ w", {"target": "treated"}, "cannot take target="),
        ("y ~ w", {"panel": ("c", "g")}, "cannot take panel="),
        ("y ~ w", {"method": "hsu"}, 'method="hsu" cannot take running='),
        ("Surv(s, g) ~ w", {}, r"cannot take Surv\(\)"),
        ("y ~ I(w + g)", {"control": 0}, "cannot take several arms"),
    ],
)
def test_errors_name_the_cause(formula, options, message):
    data = study(400).assign(word=list("ab") * 200, day=pd.date_range("2020", periods=400))
    data = data.assign(sign=np.sign(data.score), endless=data.score.where(data.c > 0, np.inf))
    with pytest.raises(hte.HTEError, match=message):
        run(formula, data, **options)


def test_dask_is_refused():
    with pytest.raises(hte.HTEError, match="running= cannot take a Dask"):
        run("y ~ w", dd.from_pandas(study(200), npartitions=2))


@pytest.mark.parametrize("treatment", ["I(score > 50)", "w"])
def test_a_discontinuity_is_not_told_to_drop_its_running_variable(treatment):
    data = study(600).assign(score=lambda d: 50 + d.score)
    with pytest.raises(hte.HTEError, match="regression discontinuity") as error:
        hte.hte_test(f"y ~ {treatment} | g + score", data)
    running, cutoff = re.search(r"running='(\w+)', cutoff=(\d+)", str(error.value)).groups()
    ate = run(f"y ~ {treatment} | g", data, "average", running, cutoff=float(cutoff)).ate
    assert ate.conf_low < 1 < ate.conf_high


def test_a_thin_window_says_what_its_interval_rests_on():
    with pytest.warns(hte.HTEWarning, match="answer: the interval rests on.*wider bandwidth="):
        run("y ~ w", study(30), "average", bandwidth=0.8)
