"""Clusters from two columns, pooled arms, products with gaps, sizes, and advice that fits."""

import dask.dataframe as dd
import pytest

from hte import FormulaError, hte_test


@pytest.mark.parametrize("cluster", ["site:village", "village : I(site.str.upper())"])
def test_clusters_from_two_columns(frame, same, cluster):
    data = frame.assign(site=(frame.c // 10).map(dict(enumerate("pqrs"))), village=frame.c % 10)
    data.loc[0, "village"] = None
    expected = hte_test("y ~ w | b || c + e", frame[1:], ["average", "exposure"])
    for table in (data, dd.from_pandas(data, npartitions=2)):
        result = hte_test(f"y ~ w | b || {cluster} + e", table, ["average", "exposure"])
        same(result, expected)
        assert result.n_clusters == 40


@pytest.mark.parametrize(
    "cluster, message",
    [("g:", "joined by colons"), ("g/c", "joined by colons"), ("g:w", "both the treatment")],
)
def test_bad_joined_clusters(read, frame, cluster, message):
    with pytest.raises(FormulaError, match=message):
        read(f"y ~ w || {cluster}", frame)
