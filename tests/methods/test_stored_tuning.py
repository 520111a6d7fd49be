"""A method object pickled before its newer options existed takes their defaults."""

import pickle
from dataclasses import fields, replace
from pathlib import Path

import pytest

import hte

FIXTURE = Path(__file__).parent.parent / "fixtures" / "format-1-objects.pickle"


@pytest.mark.parametrize(
    "fresh, design, null",
    [
        (hte.Hsu(4, 1, "ipw", "cvm"), "hsu-7.1", "nonnegative"),
        (hte.LeeWhang({"age": 8}, {"age": (17, 35)}, "inverse-se"), "nsw", "dominance"),
        (hte.Owusu(0.4, (0.1, 0.9), "bootstrap"), "interference", "constant"),
    ],
)
def test_it_compares_equal_and_runs(fresh, design, null):
    stored = pickle.loads(FIXTURE.read_bytes())["methods"].values()
    (old,) = (method for method in stored if type(method) is type(fresh))
    assert len(vars(old)) < len(fields(fresh))
    assert old == fresh == replace(old) and (hash(old), repr(old)) == (hash(fresh), repr(fresh))
    data = hte.datasets.simulate(design, 400)
    formula = data.attrs["formula"].replace(" + educ", "")
    found, expected = (
        hte.hte_test(formula, data, null, method=method, n_boot=19) for method in (old, fresh)
    )
    assert found[null] == expected[null]


def test_a_result_pickles_without_the_weight_function():
    method = hte.LeeWhang(weight=lambda grid: grid.x1)
    result = hte.hte_test("y ~ treat | x1", hte.datasets.simulate("hsu-7.1"), "zero", method=method)
    assert pickle.loads(pickle.dumps(result))["zero"] == result["zero"]
