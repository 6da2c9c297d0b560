import bz2
import datetime
import gzip
import io
import lzma
import pickle
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from pandas.testing import assert_frame_equal

import jaxlik as jl
from jaxlik._io import limits
from jaxlik.designs import stepped_wedge
from jaxlik.models import causal, marginal
from tests.io.test_reader import CLEAN, EXPECTED, ROWS, read, workbook


def saved(write, frame, **options):
    Path("data").unlink(missing_ok=True)
    write(frame, "data", **options)
    return Path("data").read_bytes()


def stata(frame, version=118, **options):
    return saved(pd.DataFrame.to_stata, frame, write_index=False, version=version, **options)


def xls(rows):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            dated = isinstance(value, datetime.date)
            sheet.write(i, j, value, xlwt.easyxf(num_format_str="D/M/YY" if dated else "General"))
    book.save(buffer)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def edited(book, *changes):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for pattern, text in changes:
        name = "xl/worksheets/sheet2.xml"
        parts[name], count = re.subn(pattern, text, parts[name])
        assert count
    return zipped(**parts)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


FORMATS = {
    "gzip": lambda: gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "zip": lambda: zipped(**{"folder/trial.csv": CLEAN, "__MACOSX/._trial.csv": "x"}),
    "xls": lambda: xls([["Trial 7"], *ROWS]),
    "Stata 12": lambda: stata(EXPECTED, 114),
    "Stata 14": lambda: stata(EXPECTED.astype({"dose": "float32", "cured": "int8"})),
    "SPSS": lambda: saved(pyreadstat.write_sav, EXPECTED),
    "zsav": lambda: saved(pyreadstat.write_sav, EXPECTED, compress=True),
    "xpt 5": lambda: saved(pyreadstat.write_xport, EXPECTED, file_format_version=5),
    "xpt 8": lambda: saved(pyreadstat.write_xport, EXPECTED),
    # The same table, written by R's haven.
    "sas7bdat": Path(__file__).with_name("trial.sas7bdat.gz").read_bytes,
    "parquet": lambda: EXPECTED.set_axis([5, 3, 9]).to_parquet(),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_table_and_names_its_damage(name):
    content = FORMATS[name]()
    assert_frame_equal(read(content), EXPECTED)
    with pytest.raises(ValueError, match=r"^the file"):
        read(content[: len(content) * 3 // 5 + 1])


def test_any_damage_to_a_workbook_is_a_value_error():
    content, refused = workbook(data=[["id", "y"], *([i, i * 7 % 13] for i in range(60))]), 0
    for place in range(40, len(content), 97):
        try:
            table = read(content[:place] + bytes([content[place] ^ 255]) + content[place + 1 :])
        except ValueError:
            refused += 1
        else:
            assert table.shape == (60, 2)
    assert refused > 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), "RDS.*write.csv"),
        (pickle.dumps({"a": 1}), "pickle"),
        (b"ARROW1\0\0", "feather"),
        (b"<html><table><tr><td>1", "HTML"),
        (b'[{"a": 1, "b": 2}]', "JSON"),
        (zipped(**{"content.xml": "", "mimetype": ""}), "ods"),
        (zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}), "a.csv and b.csv: unpack"),
        (gzip.compress(gzip.compress(b"a,b\n1,2\n")), "packed twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_cannot_be_read_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_text_that_begins_like_another_format_is_text():
    for header in ("PAR1,y", "BZh1,y", "A\n2\n3", "X\n1"):
        assert len(read(header + ("\n1,2\n" if "," in header else "\n"))) >= 1


def test_a_missing_library_is_named(monkeypatch):
    content = FORMATS["SPSS"]()
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"SPSS.*pip install pyreadstat"):
        read(content)


def test_a_workbook_keeps_its_rows_whatever_extent_it_claims():
    book = workbook(data=[["id", "y", "note"], *([i, i % 2, "x"] for i in range(100))])
    stale = (rb'<dimension ref="[^"]*"', b'<dimension ref="A1:C20"')
    empty = (rb'<c r="C4".*?</c>', b'<c r="C4" t="str"><f>IF(1,"","")</f><v></v></c>')
    assert read(edited(book, stale, empty))["id"].tolist() == list(range(100))
    shared = (rb'<c r="B90".*?</c>', b'<c r="B90"><f t="shared" si="0"/></c>')
    with pytest.raises(ValueError, match=r"B90.*no saved value"):
        read(edited(book, stale, shared))


def test_cells_beside_a_table_are_left_out_aloud_and_empty_ones_cost_nothing():
    book, buffer = openpyxl.load_workbook(io.BytesIO(workbook(data=ROWS))), io.BytesIO()
    book["data"]["XFD1"].font = openpyxl.styles.Font(bold=True)
    book["data"]["F3"] = "checked"
    book.save(buffer)
    with pytest.warns(UserWarning, match="column 6 has no header"):
        assert_frame_equal(read(buffer.getvalue()), EXPECTED)


def test_the_limits_hold_after_unpacking_and_padding(monkeypatch):
    long = pd.DataFrame({"a": np.zeros(6000), "b": 1.0})
    many = {
        "old mac": "1\r" * 12_000,
        "padding": ",".join(f"c{j}" for j in range(200)) + "\n" + "1,2\n" * 200,
        "sheet": workbook(data=[[f"c{j}" for j in range(200)], *[[1, 2]] * 200]),
        "parquet": long.to_parquet(),
        "Stata": stata(long),
        "zsav": saved(pyreadstat.write_sav, long, compress=True),
        "xpt": saved(pyreadstat.write_xport, long),
    }
    monkeypatch.setattr(limits, "MAX_CELLS", 10_000)
    for content in many.values():
        with pytest.raises(ValueError, match="10,000 cells"):
            read(content)
    packed = gzip.compress(bytes(1 << 20)) * 257
    with pytest.raises(ValueError, match="unpacked, is larger than the limit of 256 MiB"):
        read(packed)


def cohort():
    rng = np.random.default_rng(3)
    columns = {"arm": 2, "cured": 2, "stage": 3}
    frame = pd.DataFrame({name: rng.integers(1, top + 1, 80) for name, top in columns.items()})
    return frame.assign(age=rng.integers(20, 70, 80)).astype(float)


LABELS = {
    "arm": {1: "Usual care", 2: "Drug"},
    "cured": {1: "Yes", 2: "No"},
    "stage": {1: "mild", 2: "moderate", 3: "grave"},
}


@pytest.mark.parametrize("kind", ["Stata", "SPSS"])
def test_value_labels_decide_and_codes_name_them(kind):
    frame = cohort()
    content = (
        stata(frame, value_labels=LABELS)
        if kind == "Stata"
        else saved(pyreadstat.write_sav, frame, variable_value_labels=LABELS)
    )
    names = {"treatment": "arm", "outcome": "cured", "propensity": "stage + age"}
    for control in ("usual care", 1):
        found = causal.read(io.BytesIO(content), **names, control=control)
        np.testing.assert_array_equal(
            [found.treated, found.outcome], [frame.arm - 1, 2 - frame.cured]
        )
    assert found._propensity[1] == ("Intercept", "stage[T.moderate]", "stage[T.grave]", "age")
    with pytest.raises(ValueError, match=r"--control.*'Usual care' and 'Drug'"):
        causal.read(io.BytesIO(content), **names)
    table = marginal.read(io.BytesIO(content), responses="stage")
    assert table.categories == ("mild", "moderate", "grave")
    assert len(marginal.model(table, logits="1", link="cumulative").params) == 3


def test_missing_codes():
    frame = pd.DataFrame({"age": [30.0, 99, 41, 98], "y": [0.0, 1, 1, 0]})
    labels = {"age": {99: "refused"}}
    declared = {"missing_ranges": {"age": [{"lo": 98, "hi": 99}]}, "variable_value_labels": labels}
    expected = [30, np.nan, 41, np.nan]
    np.testing.assert_array_equal(
        read(saved(pyreadstat.write_sav, frame, **declared))["age"], expected
    )
    tagged = frame.assign(age=np.array([30.0, "a", 41.0, "z"], object))
    content = saved(pyreadstat.write_dta, tagged, missing_user_values={"age": ["a", "z"]})
    np.testing.assert_array_equal(read(content)["age"], expected)
    np.testing.assert_array_equal(read("age,y\n30,0\n.a,1\n41,1\n.Z,0\n")["age"], expected)
    np.testing.assert_array_equal(read(frame.to_csv(index=False), na=[98, "99"])["age"], expected)
    undeclared = stata(frame, value_labels=labels)
    with pytest.warns(UserWarning, match="99 = refused.*--na"):
        assert read(undeclared)["age"][1] == 99
    np.testing.assert_array_equal(read(undeclared, na=["refused", 98])["age"], expected)


def test_dates_are_periods_in_every_format():
    days = [datetime.datetime(2020, 12, 1), datetime.datetime(2021, 1, 2)]
    rows = [[c, days[t], int(t > c), 3 + t + c, 20] for t in (1, 0) for c in (0, 1)]
    frame = pd.DataFrame(rows, columns=["cluster", "period", "treated", "successes", "size"])
    listed = [list(frame), *rows]
    for content in (
        xls(listed),
        workbook(a=listed),
        stata(frame),
        frame.to_parquet(),
        saved(pyreadstat.write_sav, frame),
    ):
        assert stepped_wedge.read(io.BytesIO(content))["successes"].tolist() == [[3, 4], [4, 5]]
    assert jl.read_table(frame)["period"][0] == "2021-01-02"
