import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxlik as jl
from jaxlik._io import limits
from jaxlik.models import fecundability

CLEAN = "arm,dose,cured\nNone,0.5,1\nthé vert,12.25,0\nNone,,1\n"
EXPECTED = pd.DataFrame(
    {"arm": ["None", "thé vert", "None"], "dose": [0.5, 12.25, np.nan], "cured": [1.0, 0, 1]}
)
TRIAL = jl.datasets.path("insemination").read_text()


def read(content, **options):
    return jl.read_table(
        jl.File(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)
    )


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


ROWS = [
    ["arm", "dose", "cured"],
    ["None", 0.5, True],
    ["thé vert", 12.25, False],
    ["None", None, True],
]
FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "full-width": CLEAN.replace("12.25", "１２.２５"),
    "old mac": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , "),
    "blank rows": "\n,,\n" + CLEAN.replace("\n", "\r\n\r\n"),
    "title": "Trial 7, final\n" + CLEAN.replace(",,", ",NA,"),
    "write.csv": '"","arm","dose","cured"\n"1","None",0.5,TRUE\n'
    '"2","thé vert",12.25,FALSE\n"3","None",NA,TRUE\n',
    "write.table": '"arm" "dose" "cured"\n"1" "None" 0.5 yes\n'
    '"2" "thé vert" 12.25 no\n"3" "None" . Yes\n',
    "xlsx": workbook(data=[["Trial 7"], [], *ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it(form):
    assert_frame_equal(read(FORMS[form]), EXPECTED)


def test_a_legacy_code_page_is_read_and_announced():
    with pytest.warns(UserWarning, match="cp1252"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("a,b\nłódź,1\n".encode("cp1250"), encoding="cp1250")["a"][0] == "łódź"


def test_headers_are_matched_loosely_or_mapped():
    clean = fecundability.read("insemination", control="fresh")
    text = TRIAL.replace("at_risk", " Patients").replace("successes", "SUCCESSES")
    mapped = fecundability.read(
        jl.File(io.StringIO(text), columns={"at_risk": "patients"}), control="Fresh"
    )
    loose = fecundability.read(io.StringIO(TRIAL.replace("at_risk", "At risk")), control="fresh")
    np.testing.assert_array_equal([mapped.at_risk, loose.at_risk], [clean.at_risk] * 2)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n"1,000",2\n', {"decimal": "."}, 1000),
        ("a;b\n1,000;2\n", {"decimal": ","}, 1),
        ('a,b\n"1,000",2.5\n', {}, 1000),
        ("a;b\n1.000;2,5\n", {}, 1000),
        ("a;b\n1 234,5;2\n", {}, 1234.5),
        ("a,b\n1.000,2\n", {}, 1),
        ("a,b\n−1e3,2\n", {}, -1000),
    ],
)
def test_numbers_are_read_by_the_evidence(content, options, expected):
    assert read(content, **options)["a"][0] == expected


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
)
def test_numbers_survive_any_delimiter(values, delimiter):
    frame = pd.DataFrame({"a": values, "b": 0.25})
    assert_frame_equal(
        read(frame.to_csv(index=False, sep=delimiter, decimal="," if delimiter == ";" else ".")),
        frame,
        check_exact=True,
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,b\n"1,000",2\n', "line 2.*thousands"),
        ("a;b\n1.000;2\n", "thousands"),
        ("a,b\nx,1\ny,1,000\nz,3\n", "line 3: it has 3 values"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "line 4.*totals"),
        ("a,b\nx,1\ny,2\nz,4\n,7\n", "line 5.*totals"),
        ("a,b\nx,1\na,b\n", "repeats the header"),
        ("a,b\nx,1\nX,2\n", "one way"),
        ("a,a\n1,2\n", "2 columns named"),
        ('a,b\n"x,1\ny,2\nz,3\n', "line 2.*quotation"),
        ("a,b\nx,1\n#REF!,2\n", "line 3.*spreadsheet error"),
        ("a,b\néèà,1\n".encode() + b"\xe9,2\n", "line 3.*UTF-8"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0" + bytes(range(256)), "not text"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (workbook(one=ROWS, two=ROWS), "--sheet"),
        (workbook(one=[["a", "b"], [1, "=A2+1"]]), "B2.*no saved value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_broken_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_size_limits_are_checked_before_reading(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with zipfile.ZipFile(
        tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.write(tmp_path / "big.csv", "xl/worksheets/sheet1.xml")
    for name in ("big.csv", "big.xlsx"):
        with pytest.raises(ValueError, match="limit of 256 MiB"):
            jl.read_table(tmp_path / name)
    with pytest.raises(ValueError, match="30,000,000 cells"):
        read("1,2\n" * 15_000_001)
