"""A treatment that is a quantity."""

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
from hte._numerics import tuning

FORMULA = "y ~ Dose(dose) | x + g"
TEXTBOOK = "exper + I(exper**2) + black + smsa + south + smsa66 + C(region)"


def study(rows=1_200, response=lambda dose: dose, slope=0.0):
    """Those with a high x, or in group 1, take higher doses. `slope` is group 1's extra one."""
    rng = np.random.default_rng(0)
    x, u, e, offer = rng.normal(size=(4, rows))
    g = rng.integers(0, 2, rows)
    dose = np.exp(0.4 * (x + g + u))
    y = x + g + response(dose) + slope * g * dose + 0.5 * e
    data = pd.DataFrame({"y": y, "dose": dose, "x": x, "g": g, "offer": offer})
    return data.assign(c=np.arange(rows) % 40, s=rng.uniform(0.5, 2, rows))


def run(formula, data, null="all", **options):
    return hte.hte_test(formula, data, null, n_boot=199, progress=False, **options)


@pytest.fixture(scope="module")
def bent():
    return run(FORMULA, study(response=lambda dose: 6 * np.log(dose)))


@pytest.fixture(scope="module")
def varied():
    return run(FORMULA, study(slope=-1.5))


@pytest.mark.parametrize("options", [{}, {"weights": "s"}, {"strata": "c"}])
def test_the_average_slope_is_the_regressions_even_if_the_response_bends(options):
    data = study(response=np.log)
    ate = run("y ~ Dose(dose) | g", data, "average", **options).ate
    terms = "y ~ dose + g" + " + C(c)" * ("strata" in options)
    fit = smf.wls(terms, data, weights=data.s if "weights" in options else 1).fit(cov_type="HC2")
    assert ate.estimate == pytest.approx(fit.params["dose"], rel=1e-5)
    assert ate.std_error == pytest.approx(fit.bse["dose"], rel=2e-3)


def test_clusters_give_the_clustered_error():
    data = study()
    data["y"] += data.dose * np.sin(data.c)
    ate = run("y ~ Dose(dose) | g || c", data, "average").ate
    fit = smf.ols("y ~ dose + g", data).fit(cov_type="cluster", cov_kwds={"groups": data.c})
    assert ate.std_error == pytest.approx(fit.bse["dose"], rel=0.05)


def test_cards_return_to_schooling(monkeypatch):
    """The textbook's 0.1315 adjusts for the formula's columns alone. The default adds terms."""
    call = f"log(wage) ~ Dose(educ) | {TEXTBOOK}", hte.datasets.load("card"), "average"
    result = run(*call, instrument="nearc4")
    assert re.search(r"Two-stage fit +0\.1315,", str(result))
    assert result.ate.estimate == pytest.approx(0.1315, abs=result.ate.std_error / 5)
    monkeypatch.setattr(tuning, "MOST_TERMS", 1)
    monkeypatch.setattr(tuning, "MOST_CHOSEN", 0)
    ate = run(*call, instrument="nearc4").ate
    assert (round(ate.estimate, 4), round(ate.std_error, 3)) == (0.1315, 0.054)


@pytest.mark.parametrize("sign", [1, -1])
def test_any_number_can_be_the_instrument(sign):
    data = study()
    confounder = np.random.default_rng(1).normal(size=len(data))
    data["dose"] += sign * data.offer + confounder
    data["y"] = data.g + (1 + data.g) * data.dose + 2 * confounder
    result = run("y ~ Dose(dose) | g", data, instrument="offer")
    left = data.offer - data.groupby("g").offer.transform("mean")
    assert result.ate.estimate == pytest.approx((left @ data.y) / (left @ data.dose))
    slopes = [rows.y.cov(rows.offer) / rows.dose.cov(rows.offer) for _, rows in data.groupby("g")]
    np.testing.assert_allclose(result.subgroups().estimate, slopes)
    assert result["constant"].reject and not result.notes
    assert "cannot rule out" in " ".join(str(result).split()) and "bend?" not in str(result)


def test_one_shared_curve_is_no_interaction(bent):
    data = study(response=lambda dose: 6 * np.log(dose))
    usual = smf.ols("y ~ dose * (x + g)", data).fit(cov_type="HC1").pvalues
    assert usual["dose:x"] < 0.001
    assert not bent["constant"].reject and not bent["nonnegative"].reject
    assert bent.subgroups().pvalue_average.min() > 0.05
    assert bent.slopes().pvalue_adjusted.min() > 0.05 < bent.drivers().pvalue_adjusted.min()
    assert "bends, so that slope is only an average: it is lower" in " ".join(str(bent).split())


def test_slopes_that_differ_are_found_and_are_no_bend(varied):
    assert varied["constant"].reject and varied["nonnegative"].reject
    table = varied.subgroups(by="g")
    np.testing.assert_allclose(table.estimate, [1, -0.5], atol=0.15)
    assert table.nobs.tolist() == study().g.value_counts().sort_index().tolist()
    assert table[["mean_treated", "n_treated"]].isna().all(axis=None)
    assert varied.slopes().estimate[1] == pytest.approx(-1.5, abs=0.2)
    assert (varied.drivers().pvalue_adjusted <= 0.05).tolist() == [False, True]
    assert "response bends" not in " ".join(str(varied).split())
    assert varied.scores().mean() == pytest.approx(varied.ate.estimate, abs=varied.ate.std_error)


def test_harm_is_judged_at_peoples_own_doses():
    """Everyone is on one inverted U, and those with a high x are past its top."""
    data = study()
    data["dose"] = data.x + np.log(data.dose) / 2 + data.offer / 2
    data["y"] -= data.dose**2
    result = run(FORMULA, data)
    assert result["nonnegative"].reject and not result["constant"].reject
    assert result.where("nonnegative").conf_high[0] < 0


def test_predictions_are_slopes(varied):
    data = study()
    np.testing.assert_allclose(varied.predict().groupby(data.g).mean(), [1, -0.5], atol=0.15)
    stored = pickle.loads(pickle.dumps(varied.predictor()))
    np.testing.assert_allclose(stored.predict(data), varied.predict())


@settings(max_examples=4)
@given(st.sampled_from([1e-6, 0.1, 1e6]), st.sampled_from([0, -3, 2_000]))
def test_the_unit_and_the_origin_change_only_the_slopes_size(unit, origin):
    data = study(300, np.log, 0.1)
    first = run(FORMULA, data, ["average", "constant"])
    second = run(FORMULA, data.assign(dose=unit * (data.dose + origin)), ["average", "constant"])
    assert second.ate.estimate * unit == pytest.approx(first.ate.estimate, rel=1e-5)
    assert second["constant"].statistic == pytest.approx(first["constant"].statistic, rel=1e-4)


def test_two_doses_are_the_two_arms_regression(frame):
    dose = run("y ~ Dose(w) | C(e)", frame, "average")
    assert dose.ate.estimate == pytest.approx(smf.ols("y ~ w + e", frame).fit().params["w"])
    assert "bend" not in str(dose)


def test_a_group_whose_dose_never_varies_is_left_out_by_name():
    data = study(600, np.log).assign(dose=lambda d: d.dose * d.g)
    result = run(FORMULA, data)
    assert result.nobs == data.g.sum() and not result["constant"].reject
    assert "where dose never varies (g = 0)" in str(result)
    assert result.scores().notna().eq(data.g).all()


def test_one_huge_dose_is_said_to_carry_the_answer():
    data = study(300).assign(dose=lambda d: d.dose.where(d.index > 0, 99_999))
    with pytest.warns(hte.HTEWarning, match="A few rows carry.*extreme values of dose"):
        run(FORMULA, data, "average")


def test_dask_gives_the_same(same):
    data = study(21_000, np.log, 0.02)
    lazy = run("y ~ Dose(dose) | g", dd.from_pandas(data, npartitions=3), ["average", "constant"])
    eager = run("y ~ Dose(dose) | g", data, ["average", "constant"])
    same(lazy, eager)
    np.testing.assert_allclose(lazy.predict().compute(), eager.predict(), rtol=1e-6)


def test_older_options_work_together():
    data = study(600, slope=-1.5).assign(other=lambda d: d.y * -1, x=lambda d: d.x.mask(d.c == 0))
    options = {"by": "g", "weights": "s", "missing": "keep", "better": "lower"}
    both = run("y + other ~ Dose(log(dose)) | x + g || c", data, **options)
    assert both["y"].nobs == 600 and both["y"]["constant"].reject and "nonpositive" in both["y"]
    assert both["y"].ate.estimate == pytest.approx(-both["other"].ate.estimate)
    assert str(pickle.loads(pickle.dumps(both))) == str(both) and "control" not in str(both)


def test_the_plots_draw_the_true_curves(bent, varied):
    doses, change = pickle.loads(pickle.dumps(bent)).plot("dose").lines[0].get_data()
    np.testing.assert_allclose(change, 6 * np.log(doses / doses[change == 0]), atol=0.2)
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in varied.plot("dose", "g").lines[:2]]
    np.testing.assert_allclose(slopes, [1, -0.5], atol=0.15)
    for kind in ("effect", "subgroups", "slopes", "null"):
        assert varied.plot(kind).get_xlabel()
    plt.close("all")


def test_what_needs_two_arms_is_refused(varied):
    asks = [
        lambda: varied.mean_treated,
        lambda: varied.plot("overlap"),
        lambda: varied.plot("distribution"),
        lambda: varied.subgroups(scale="ratio"),
        varied.targeting,
    ]
    for ask in asks:
        with pytest.raises(hte.HTEError, match="(?i)a dose"):
            ask()
    assert varied.ratio is None and varied.bandwidth is None and "dominance" not in varied


@pytest.mark.parametrize(
    "formula, options, message",
    [
        (FORMULA, {"null": "dominance"}, 'Dose.. cannot test null="dominance"'),
        (FORMULA, {"null": "proportional"}, r"log\(y\)"),
        (FORMULA, {"method": "crump"}, 'method="crump" cannot take Dose'),
        (FORMULA, {"trim": 0.1}, "cannot take trim="),
        (FORMULA, {"propensity": 0.5}, "cannot take propensity="),
        (FORMULA, {"target": "treated"}, 'cannot take target="treated"'),
        (FORMULA, {"control": 0}, "cannot take control="),
        (FORMULA, {"running": "offer"}, "cannot take running="),
        (FORMULA, {"panel": ("c", "g")}, "cannot take panel="),
        ("Surv(s, g) ~ Dose(dose)", {}, r"cannot take Surv\(\)"),
        ("y ~ Dose(word)", {}, "'word' must hold numbers.*Recode"),
        ("y ~ Dose(one)", {}, "dose 'one' is 1 in every usable row.*Include rows"),
        (FORMULA, {"instrument": "one"}, "instrument 'one' is 1 in every"),
        ("y ~ Dose(endless)", {}, "endless is infinite"),
        ("y ~ Dose(dose) | twice", {}, "'dose' is determined by the covariates.*Remove"),
        ("y ~ Dose(c)", {"strata": "site"}, "never varies within a stratum.*as the cluster"),
        ("y ~ Dose(dose, x)", {}, "takes one quantity"),
        ("y ~ dose(x)", {}, r"Dose\(x\), with a capital"),
        ("y ~ Dose(dose) | x + dose", {}, r"Did you mean 'y ~ Dose\(dose\) \| x'"),
    ],
)
def test_errors_name_the_cause(formula, options, message):
    data = study(200).assign(word=list("ab") * 100, one=1, twice=lambda d: 2 * d.dose)
    with pytest.raises(hte.HTEError, match=message):
        run(
            formula,
            data.assign(site=data.c, endless=data.dose.where(data.c > 0, np.inf)),
            **options,
        )


@pytest.mark.parametrize(
    "treatment, options",
    [("dose", {}), ("dose", {"contrasts": "pairs"}), ("g", {"instrument": "s"})],
)
def test_the_older_errors_offer_a_call_that_runs(treatment, options):
    data = study(200)
    data["s"] += data.g
    with pytest.raises(hte.DataError) as error:
        run(f"y ~ {treatment} | x", data, **options)
    offered = re.search(r"Dose\(\w+\)", str(error.value))[0]
    instrument = options.get("instrument")
    assert run(f"y ~ {offered} | x", data, "average", instrument=instrument).pvalue < 0.05


def test_two_periods_of_a_stratum_are_compared_by_slopes():
    data = study(400).assign(pair=np.arange(400) // 2, late=np.arange(400) % 2)
    data["y"] += data["late"] * data["dose"]
    with pytest.warns(hte.HTEWarning, match=r"same mean of late\. .*Use slopes\(\)"):
        result = run("y ~ Dose(dose) | late + x + g", data, "constant", strata="pair")
    assert "cannot see a difference by late." in " ".join(str(result).split())
    late = result.slopes().iloc[0]
    assert 0 < late["conf_low"] < 1 < late["conf_high"]
