"""What users pickled with a released version opens, whole."""

import gzip
import pickle
from dataclasses import asdict
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fixtures import make

import hte
from hte._report.formats import write
from hte._report.summary import summary_document

FIXTURE = Path(__file__).parent.parent / "fixtures" / "format-1-objects.pickle"
FORMATS = ["text", "markdown", "latex", "html"]
NAMES = ["auto", "series", "scan", "crump", "hsu", "lee-whang", "maier", "owusu", "instrument"]


def prints_its_methods(result):
    document = summary_document(result._record, statistics=True)
    pages = [write(document, each) for each in FORMATS]
    return all(test.method in page for test in result for page in pages)


@pytest.fixture(scope="module", params=["as stored", "stored again"])
def stored(request):
    opened = pickle.loads(FIXTURE.read_bytes())
    return opened if request.param == "as stored" else pickle.loads(pickle.dumps(opened))


@pytest.mark.parametrize("name", NAMES)
def test_a_result_of_each_method(stored, name):
    result, held = stored["results"][name], stored["held"][name]
    np.testing.assert_equal([vars(test) for test in result], held["tests"])
    assert asdict(result.ate) == held["ate"]
    assert {member: getattr(result, member) for member in held["members"]} == held["members"]
    for table in ("subgroups", "drivers"):
        if held[table]:
            found = getattr(result, table)()[list(held[table])]
            pd.testing.assert_frame_equal(found, pd.DataFrame(held[table]))
    assert prints_its_methods(result)


def test_every_plot(stored):
    for kind in ("effect", "subgroups", "distribution", "overlap", "null"):
        assert stored["results"]["auto"].plot(kind).has_data()
    plt.close("all")


@pytest.mark.parametrize(
    "ask",
    [
        lambda result: result.mean_treated,
        lambda result: result.ratio,
        lambda result: result.spread,
        lambda result: result.slopes(),
        lambda result: result.subgroups(joint=False),
        lambda result: result.summary(table="slopes"),
        lambda result: result.scores(),
    ],
)
def test_what_format_1_never_held_asks_for_a_rerun(stored, ask):
    with pytest.raises(hte.HTEError, match="Rerun hte_test"):
        ask(stored["results"]["auto"])


def test_format_1_gives_its_subgroups_as_a_table(stored):
    result = stored["results"]["auto"]
    lines = result.summary("markdown", "subgroups").splitlines()
    assert sum(line.startswith("|") for line in lines) == 3 + len(result.subgroups())


def test_the_other_objects(stored):
    result = stored["results"]["auto"]
    assert stored["test"] == result["zero"] and stored["ate"] == result.ate
    held = pd.DataFrame(stored["comparison held"])
    pd.testing.assert_frame_equal(stored["comparison"].tidy()[list(held)], held)
    assert "Bonferroni" in str(stored["comparison"])
    first = stored["comparison"][held.label[0]]
    assert first.ate.estimate == stored["comparison"].effects().estimate[0]
    assert stored["comparison"].pvalues.min() == pytest.approx(held.pvalue_adjusted.min())
    assert len(stored["comparison"].plot().get_yticklabels()) == held.label.nunique()
    assert list(stored["methods"].values()) == [
        hte.Series(2),
        hte.Scan(4, 10),
        hte.Crump(2, "top-down", "HC1"),
        hte.Hsu(4, 1, "ipw", "cvm"),
        hte.LeeWhang({"age": 8}, {"age": (17, 35)}, "inverse-se"),
        hte.Maier("ipw", "pooled", 1),
        hte.Owusu(0.4, (0.1, 0.9), "bootstrap"),
    ]
    assert [error.args[0][0] for error in stored["errors"]] == list("abcdTT")


def test_new_pickles_name_public_classes_only(stored):
    assert b"hte._" not in pickle.dumps(stored)


def test_format_2_opens_whole():
    stored = pickle.loads(FIXTURE.with_name("format-2.pickle").read_bytes())
    result = stored["result"]
    for member, held in stored["estimates"].items():
        assert asdict(getattr(result, member)) == held
    for member, options, held in stored["tables"]:
        found = getattr(result, member)(**options)[list(held)]
        pd.testing.assert_frame_equal(found, pd.DataFrame(held))
    assert result.where("nonnegative").subgroup[0].replace("≤", "<=") in str(result)
    for table in ("tests", "slopes", "subgroups", "spillovers"):
        assert all("60 clusters" in " ".join(result.summary(f, table).split()) for f in FORMATS)
    for kind in ("effect", "subgroups", "slopes", "distribution", "overlap", "null"):
        assert result.plot(kind).has_data()
    plt.close("all")
    assert len(stored["comparison"].tidy()) == 12


@pytest.fixture(scope="module", params=["as stored", "stored again"])
def second(request):
    packed = FIXTURE.with_name("format-2-objects.pickle.gz").read_bytes()
    opened = pickle.loads(gzip.decompress(packed))
    return opened if request.param == "as stored" else pickle.loads(pickle.dumps(opened))


@pytest.mark.parametrize("name", [*NAMES, "strata", "binary"])
def test_a_format_2_result_of_each_kind(second, name):
    result, held = second["results"][name], second["held"][name]
    np.testing.assert_equal([vars(test) for test in result], held["tests"])
    assert {member: getattr(result, member) for member in held["members"]} == held["members"]
    for member, estimate in held["estimates"].items():
        found = getattr(result, member)
        np.testing.assert_equal(found and asdict(found), estimate)
    for member, options, table in held["tables"]:
        found = getattr(result, member)(**options)[list(table)]
        pd.testing.assert_frame_equal(found, pd.DataFrame(table))
    assert prints_its_methods(result)


def test_the_other_objects_of_format_2(second):
    test_the_other_objects(second)
    kinds = [hte.HTEError, hte.FormulaError, hte.DataError, hte.HTEWarning]
    assert [type(error) for error in second["errors"][:4]] == kinds


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_format_3_opens_whole():
    stored = pickle.loads(gzip.decompress(FIXTURE.with_name("format-3.pickle.gz").read_bytes()))
    for name, result in stored["results"].items():
        for member, options, table in stored["tables"][name]:
            found = getattr(result, member)(**options)[list(table)]
            pd.testing.assert_frame_equal(found, pd.DataFrame(table), check_dtype=False)
        assert prints_its_methods(result)
        assert result.plot().has_data()
    assert asdict(stored["results"]["panel"].placebo) == stored["placebo"]
    comparison, targeting = stored["comparison"], stored["targeting"]
    pd.testing.assert_frame_equal(comparison.effects(), pd.DataFrame(stored["effects"]))
    assert list(comparison) == ["y: 1", "y: 2", "u: 1", "u: 2"] and "y: 2" in str(comparison)
    pd.testing.assert_frame_equal(targeting.groups, pd.DataFrame(stored["groups"]))
    assert asdict(targeting.gain) == stored["gain"] and all(map(targeting.summary, FORMATS))
    assert stored["methods"][:2] == [hte.Owusu(covariances=False), hte.Hsu(estimator="imputation")]
    plt.close("all")


@pytest.fixture(scope="module", params=product([3, 4], ["as stored", "stored again"]), ids=str)
def objects(request):
    """What tests/fixtures/make.py stored."""
    version, how = request.param
    packed = FIXTURE.with_name(f"format-{version}-objects.pickle.gz").read_bytes()
    opened = pickle.loads(gzip.decompress(packed))
    return opened if how == "as stored" else pickle.loads(pickle.dumps(opened))


def test_a_result_of_each_design_gives_all_that_it_gave(objects):
    for name, result in objects["results"].items():
        found = make.held(result)
        for member, held in objects["held"][name].items():
            if member.startswith(tuple(table for table, _ in make.TABLES)):
                table = pd.DataFrame(found[member])[list(held)]
                pd.testing.assert_frame_equal(table, pd.DataFrame(held), rtol=1e-10)
            else:
                np.testing.assert_equal(found[member], held, f"{name}: {member}")
        assert prints_its_methods(result)
    assert objects["results"]["censored"].plot("distribution").get_xlabel() == "time"
    with pytest.raises(hte.DataError, match="panel"):
        objects["results"]["panel"].plot("distribution")
    plt.close("all")


def test_the_other_objects_of_each_design(objects):
    for name, comparison in objects["comparisons"].items():
        held = pd.DataFrame(objects["tidy"][name])
        pd.testing.assert_frame_equal(comparison.tidy()[list(held)], held)
        assert comparison.notes == objects["notes"][name] and str(comparison)
    for name, targeting in objects["targetings"].items():
        held = pd.DataFrame(objects["groups"][name])
        pd.testing.assert_frame_equal(targeting.groups[list(held)], held)
        assert ("parallel" in str(targeting)) == (name == "panel")
    result = objects["results"]["experiment"]
    assert (objects["test"], objects["ate"]) == (result["zero"], result.ate)
    assert objects["methods"][:2] == [hte.Series(2), hte.Scan(4, 10)]
    kinds = [hte.HTEWarning, hte.HTEError, hte.FormulaError, hte.DataError, hte.DataError]
    assert all(map(isinstance, objects["errors"], [*kinds, hte.HTEError, hte.HTEError]))


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_a_stored_predictor_gives_what_it_gave():
    packed = FIXTURE.with_name("format-4-predictors.pickle.gz").read_bytes()
    for predictor, held in pickle.loads(gzip.decompress(packed)).values():
        for each in (predictor, pickle.loads(pickle.dumps(predictor))):
            np.testing.assert_allclose(each.predict(make.people()[:60]), held, atol=1e-9)
