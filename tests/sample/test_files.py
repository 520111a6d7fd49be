"""What Stata, SPSS, Excel and CSV readers hand over is read as meant, or the cause is named."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from hte import DataError, FormulaError


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_a_value_label_leaves_a_number_a_number(read, frame):
    labels = {"a": {99: "Refused"}}
    sample = read("y ~ w | a", through_stata(frame, labels))
    np.testing.assert_array_equal(sample.pilot.x, read("y ~ w | a", frame).pilot.x)
    assert "a holds numbers stored as ordered categories" in sample.about.notes[0]
    refused = through_stata(frame.assign(a=frame.a.mask(frame.index < 5, 99)), labels)
    for formula in ("y ~ w | a", "a ~ w"):
        with pytest.raises(DataError, match="'a'.*'Refused'.*convert_categoricals=False"):
            read(formula, refused)
    unordered = read("y ~ w | a", frame.astype({"a": "category"})).about
    assert len(unordered.covariates.columns) == 41 and "astype(float)" in unordered.notes[0]


def test_statas_missing_values_are_missing(read, frame):
    data = frame.assign(b=frame.b.mask(frame.index == 200))
    sample = read("y ~ w | b", through_stata(data, convert_missing=True))
    np.testing.assert_array_equal(sample.pilot.x, read("y ~ w | b", data).pilot.x)
    assert sample.n == 399


@pytest.mark.parametrize("shape", ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+00:00"])
def test_iso_dates_are_dates(read, frame, shape):
    sample = read(
        "y ~ w | day", frame.assign(day=pd.to_datetime(frame.a, unit="D").dt.strftime(shape))
    )
    np.testing.assert_array_equal(sample.pilot.x, read("y ~ w | a", frame).pilot.x)
    assert "dates stored as text" in sample.about.notes[0]


def test_dates_are_not_guessed(read, frame):
    days = pd.to_datetime(frame.a, unit="D").dt
    for shape in ("%d/%m/%Y", "%d.%m.%y", "%d-%b-%Y"):
        with pytest.raises(
            DataError, match=r"'day' holds dates.*parse_dates=\['day'\], date_format"
        ):
            read("y ~ w | day", frame.assign(day=days.strftime(shape)))
    with pytest.raises(DataError, match=r"'day' holds dates.*na_values=\['tbc'\]"):
        read("y ~ w | day", frame.assign(day=days.strftime("%Y-%m-%d").mask(frame.a == 20, "tbc")))
    waves = frame.assign(w=np.where(frame.w, "2020-01-01", "2021-01-01"))
    assert read("y ~ w", waves, treated="2020-01-01").n_treated == frame.w.sum()


def advised(error):
    """The options of the first read_csv call in a message."""
    options = re.search(r"read_csv\(\.\.\., (.*?)\)(\.|,|$| if)( |$)", str(error))[1]
    return eval(f"dict({options})", {"pd": pd, "n": 1})


@pytest.mark.parametrize(
    "save",
    [
        lambda data: data.to_csv(sep=";"),
        lambda data: data.to_csv(sep="\t"),
        lambda data: data.to_csv(sep="|"),
        lambda data: data.to_string(index=False),
        lambda data: "sep=;\n" + data.to_csv(sep=";"),
        lambda data: "sep=,\n" + data.to_csv(),
        lambda data: "Results of the trial\n" + data.to_csv(),
        lambda data: "Results of the trial,,,\n" + data.to_csv(),
        lambda data: data.to_csv().replace("âge", "âge".encode().decode("cp1252")),
        lambda data: data.assign(y=data.y.map("{:,}".format)).to_csv(),
        lambda data: data.assign(y=data.y.map("${:,}".format)).to_csv(),
        lambda data: data.assign(y=data.y.map("{:,}".format).str.replace(",", " ")).to_csv(),
        lambda data: data.assign(y=data.y.astype(str).str.replace(".", ",")).to_csv(),
    ],
)
def test_the_advice_mends_a_file_read_wrongly(read, frame, save):
    data = frame.assign(âge=frame.a, y=(5_000 + 300 * frame.y).round(2))[["y", "w", "âge"]]
    text = save(data)
    with pytest.raises((FormulaError, DataError)) as caught:
        read("y ~ w | âge", pd.read_csv(io.StringIO(text)))
    options = advised(caught.value)
    file = io.BytesIO(text.encode("cp1252" if "encoding" in options else "utf-8"))
    mended = read("y ~ w | âge", pd.read_csv(file, **options))
    np.testing.assert_allclose(mended.pilot.y, read("y ~ w | âge", data).pilot.y)


@pytest.mark.parametrize("other", ["cafe\u0301", "café.", "ｃａｆé", "\u200bcafé"])
def test_labels_typed_two_ways_are_pointed_out(read, frame, other):
    data = frame.assign(c=frame.c.astype(str).replace({"0": "café", "1": other}))
    (note,) = read("y ~ w || c", data).about.notes
    assert note.startswith("c has labels that differ") and repr(other) in note


def test_typeset_numbers_are_numbers(read, frame):
    typeset = frame.b.map(repr).str.translate(str.maketrans("-.1", "−．１"))
    found, expected = (read("y ~ w | b", data) for data in (frame.assign(b=typeset), frame))
    np.testing.assert_array_equal(found.pilot.x, expected.pilot.x)
