"""Sentences, counts and advice, where one feature meets another."""

import re

import numpy as np
import pandas as pd
import pytest

import hte

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1_200
    data = pd.DataFrame({"age": rng.integers(20, 70, n), "sex": rng.choice(["female", "male"], n)})
    data = data.assign(village=np.arange(n) // 20, treat=rng.integers(0, 2, n))
    data = data.assign(high=data.village % 2, arm=np.resize(["a", "b", "c"], n))
    effect = 0.3 + (data.age - 45) / 8 + 1.5 * data.high
    return data.assign(y=10 + data.treat * effect + rng.normal(size=n), seen=rng.random(n) < 0.8)


def run(*given, **options):
    return hte.hte_test(*given, n_boot=99, **options)


def flat(text):
    return " ".join(str(text).split())


def test_the_dropped_rows_add_up_with_a_third_arm(data):
    gappy = data.assign(age=data.age.mask(data.index < 10))  # of a, b and c: 4, 3 and 3
    arms = run("y ~ arm | age", gappy, "average", control="a")
    assert "(age 10): 3 treated, 4 control, 3 in neither; 397 in other arms" in flat(arms["b"])
    assert dict(arms._document().facts)["Dropped"] == "10 with missing values (age 10)"


def test_a_suggested_formula_keeps_every_outcome(data):
    with pytest.raises(hte.FormulaError, match=re.escape("mean 'y + age ~ treat | sex'?")):
        run("y + age ~ treat | age + sex", data)


@pytest.mark.parametrize("name", ["lwage", "log_pay", "lnpay", "LogPay", "pay (log)", "payLog"])
def test_a_column_logged_beforehand_gets_a_note_and_no_ratio_of_logs(data, name):
    result = run(f"`{name}` ~ treat | age", data.rename(columns={"y": name}), "average")
    assert "Ratio" not in str(result) and result._record.notes[0].code == "looks logged"
    assert "is a logarithm" in flat(result.summary(table="subgroups", scale="ratio"))


@pytest.mark.parametrize("name", ["logins", "length", "backlog", "learning"])
def test_other_names_keep_their_ratio(data, name):
    outcome = data.y.round() if name == "logins" else data.y
    result = run(f"{name} ~ treat", data.assign(**{name: outcome}), "average")
    assert "Ratio of means" in str(result) and not result.notes


@pytest.mark.parametrize("member", ["ate", "subgroups"])
def test_a_comparison_points_to_its_results_members(data, member):
    arms = run("y ~ arm | age", data, "average", control="a")
    with pytest.raises(AttributeError, match=re.escape(f"comparison['b'].{member}.")):
        getattr(arms, member)
    assert not hasattr(arms, "nonsense")


def test_a_comparison_of_staggered_panels_warns_of_timing(data):
    panel = data.assign(unit=data.index // 4, year=data.index % 4)
    panel = panel.assign(on=panel.year >= 2 + panel.unit % 3, big=panel.unit % 2)
    panel = panel.assign(y=panel.y + 5 * panel.on * panel.big)
    both = run("y + age ~ on | big", panel, "constant", panel=("unit", "year"))
    assert flat(both).count("Subgroups that adopted at different times could differ") == 1
