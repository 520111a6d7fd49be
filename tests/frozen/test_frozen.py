"""No number moves unless table.json moves with it."""

import pytest
from frozen import calls

STORED = calls.read()


def test_the_table_has_every_call():
    assert list(STORED) == list(calls.CALLS)


@pytest.mark.parametrize("label", calls.CALLS)
def test_the_numbers_are_the_stored_ones(label):
    assert list(calls.differences(STORED[label], calls.compute(label))) == []
