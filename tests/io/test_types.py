"""What a file says of its cells is not guessed again."""

import datetime
import decimal
import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

import jaxlik as jl
from jaxlik._io import roles
from jaxlik._io.periods import periods, uneven_times
from jaxlik._io.reader import open_table
from jaxlik.models import causal, marginal
from tests.io.test_formats import in_a_scratch_folder, saved, stata, xls  # noqa: F401
from tests.io.test_reader import read, workbook

WRITERS = {
    "Stata": stata,
    "SPSS": lambda frame: saved(pyreadstat.write_sav, frame),
    "xpt": lambda frame: saved(pyreadstat.write_xport, frame),
    "parquet": lambda frame: frame.to_parquet(),
    "xlsx": lambda frame: workbook(a=[list(frame), *frame.to_numpy().tolist()]),
    "xls": lambda frame: xls([list(frame), *frame.to_numpy().tolist()]),
}


def opened(content, **options):
    return open_table(jl.File(io.BytesIO(content), **options))


@pytest.mark.parametrize("kind", WRITERS)
def test_numbers_stay_numbers_and_text_stays_text(kind):
    columns = {"time": [152.125, 198.375, 7.0], "cited": ["12,13", "14", "15"]}
    columns |= {"site": ["01", "02", "1"], "icd": ["250", "250.0", "250.00"]}
    content = WRITERS[kind](pd.DataFrame(columns))
    assert read(content).to_dict("list") == columns
    assert opened(content).numbers("site").tolist() == [1, 2, 1]  # for a part that needs numbers


@pytest.mark.parametrize("kind", WRITERS)
def test_na_is_a_label_where_the_file_has_its_own_gaps(kind):
    content = WRITERS[kind](pd.DataFrame({"region": ["NA", "EU", ""], "y": ["yes", "NA", "no"]}))
    with pytest.warns(UserWarning, match="region has the label 'NA'.*--na") as heard:
        found = read(content)
    assert len(heard) == 1 and found["region"].fillna("gap").tolist() == ["NA", "EU", "gap"]
    np.testing.assert_array_equal(found["y"], [1, np.nan, 0])
    assert read(content, na="NA")["region"].isna().tolist() == [True, False, True]


def test_a_workbooks_numbers_are_exact_beside_text_in_their_column():
    content = workbook(a=[["t", "u"], [152.125, "#N/A"], ["2,5", 1], ["NA", 2], [0.1 + 0.2, 3]])
    np.testing.assert_allclose(read(content)["t"], [152.125, 2.5, np.nan, 0.3], rtol=1e-15)
    np.testing.assert_array_equal(read(content)["u"], [np.nan, 1, 2, 3])


def test_another_column_cannot_overrule_a_decimal_point():
    text = 'time,cited\n152.125,"12,13"\n198.375,14\n'
    with pytest.raises(ValueError, match=r"152\.125.*--decimal"):
        read(text)
    assert opened(text.encode(), decimal=".").numbers("time").tolist() == [152.125, 198.375]
    assert read(text.replace(",14", ",none"))["time"].tolist() == [152.125, 198.375]


def test_an_option_names_a_text_code_or_its_label():
    frame = pd.DataFrame({"sex": ["M", "F", "9", "8"]})
    labels = {"sex": {"M": "Male", "F": "Female", "9": "Unknown", "8": "Unknown"}}
    content = saved(pyreadstat.write_sav, frame, variable_value_labels=labels)
    assert read(content, na=9)["sex"].isna().tolist() == [False, False, True, False]
    assert roles.arms(opened(content, na=[8, 9]).subset(np.arange(4) < 2), "sex", "f")[1] == (
        "Female",
        "Male",
    )
    assert read(content, na="unknown")["sex"].isna().tolist() == [False, False, True, True]


def test_labels_apply_once_an_unlabelled_missing_code_is_gone():
    content = stata(pd.DataFrame({"g": [1, 2, -99]}), value_labels={"g": {1: "a", 2: "b"}})
    assert read(content, na=-99)["g"].tolist()[:2] == ["a", "b"]


@pytest.mark.parametrize(
    "labels",
    [
        {0: "No", 1: "Yes", 9: "Unknown"},
        {0: "No", 1: "Yes", 2: "Unsure"},
        {0: "Alive", 1: "Dead", 9: "Lost"},
        {9: "Lost"},
    ],
)
def test_codes_are_not_averaged_unasked(labels):
    y = np.tile([0, 1, 1, max(labels)], 5)
    frame = pd.DataFrame({"y": y, "t": np.arange(20) // 10, "x": np.arange(20) % 3 + 0.5})
    content, names = stata(frame, value_labels={"y": labels}), {"treatment": "t", "propensity": "x"}
    with pytest.raises(ValueError, match=r"--na.*as\.numeric\(y\)"):
        causal.read(io.BytesIO(content), outcome="y", **names)
    assert causal.read(io.BytesIO(content), outcome="as.numeric(y)", **names).outcome.tolist() == [
        *y
    ]
    with pytest.warns(UserWarning, match="5 of 20 rows"):
        file = jl.File(io.BytesIO(content), na=max(labels))
        assert (
            causal.read(file, outcome="y", missing="drop", **names).outcome.tolist()
            == [0, 1, 1] * 5
        )


def test_a_labelled_score_is_averaged_aloud():
    labels = {"y": {1: "poor", 2: "fair", 3: "good"}}
    with pytest.warns(UserWarning, match="1 = poor"):
        assert roles.measure(
            opened(stata(pd.DataFrame({"y": [3, 1, 2]}), value_labels=labels)), "y"
        ).tolist() == [3, 1, 2]


def encoded(labels):
    """As Stata's `encode` numbers them."""
    codes = {x: i + 1 for i, x in enumerate(sorted(labels))}
    frame = pd.DataFrame({"visit": [codes[x] for x in labels]})
    return stata(frame, value_labels={"visit": {i: x for x, i in codes.items()}})


@pytest.mark.parametrize(
    "labels",
    ["Week 4|Week 8|Week 12", "Jan 2020|Feb 2020|Apr 2020", "V2|V10", "4|8|12", "6 months|1 year"],
)
def test_alphabetical_codes_do_not_order_periods(labels):
    labels = tuple(labels.split("|"))
    for table in (opened(encoded(labels)), open_table(pd.read_stata(io.BytesIO(encoded(labels))))):
        assert periods(table, "visit", 9).labels == labels


def test_an_order_that_may_be_wrong_is_announced():
    with pytest.warns(UserWarning, match=r"\(post, pre\) may only be alphabetical.*--period-order"):
        periods(opened(encoded(["pre", "post"])), "visit", 9)
    chosen = pd.Categorical(["day 1", "day 2", "day 3"], ["day 2", "day 1", "day 3"], ordered=True)
    with pytest.warns(UserWarning, match="differs from what the labels suggest"):
        assert periods(open_table(pd.DataFrame({"v": chosen})), "v", 9).labels[0] == "day 2"
    grades = ("grade 1", "grade 2", "grade 10")
    assert marginal.read(io.BytesIO(encoded(grades)), responses="visit").categories == grades


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ("1|2|3|10", [0, 1, 2, 9]),
        ("3|6|12", [0, 1, 3]),
        ("10|20|30", None),
        ("2020-01-01|2020-02-01|2020-03-01", None),
        ("2020-01-31|2020-02-29|2020-06-30", [0, 1, 5]),
        ("2020-01-06|2020-01-13|2020-02-03", [0, 1, 4]),
        ("01/11/2019|01/12/2019|01/01/2020", None),
        ("201911|201912|202001", None),
        ("20191230|20200106|20200120", [0, 1, 3]),
        ("Q3 2019|Q4 2019|Q2 2020", [0, 1, 3]),
        ("01.01.2020|01.02.2020|01.05.2020", [0, 1, 4]),
        ("step 1|step 2|step 5", [0, 1, 4]),
        ("week 2|week 4|week 7", [0, 1, 2.5]),
    ],
)
def test_the_distance_between_periods(labels, times):
    table = open_table(io.StringIO("p,y\n" + labels.replace("|", ",0\n") + ",0"))
    np.testing.assert_equal(uneven_times(table, "p", periods(table, "p", 9)), times)


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "препарат"), ("cp1250", "łódź"), ("shift_jis", "治療")]
)
def test_a_given_encoding_is_used(encoding, word):
    raw = word.encode(encoding)
    frame, labels = pd.DataFrame({"a": [1], "b": ["@" * len(raw)]}), {"a": {1: "@" * len(raw)}}
    for content in (
        stata(frame, 114, value_labels=labels),
        stata(frame, 117, value_labels=labels, convert_strl=["b"]),
        stata(frame, 118, value_labels=labels),  # converted without its text
        saved(pyreadstat.write_sav, frame, variable_value_labels=labels),
        saved(pyreadstat.write_xport, frame[["b"]]),
        pd.DataFrame({"b": [raw]}).to_parquet(),
    ):
        assert set(read(content.replace(b"@" * len(raw), raw), encoding=encoding).iloc[0]) == {word}


def test_a_guessed_encoding_is_announced():
    raw = "пациент получает препарат каждый день".encode("cp1251").decode("latin-1")
    with pytest.warns(UserWarning, match="--encoding"):
        read(stata(pd.DataFrame({"a": [raw]}), 117))


@pytest.mark.parametrize("text", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_every_parquet_encoding_and_type(text):
    columns = {
        "arm": ["b", None, "a"],
        "n": [3, 1, None],
        "x": [0.5, 1.5, 2.5],
        "ok": [True, None, False],
    }
    columns |= {"cost": [decimal.Decimal("152.125")] * 3, "day": [datetime.date(2020, 1, 2)] * 3}
    how = {"arm": text, "n": "DELTA_BINARY_PACKED", "x": "BYTE_STREAM_SPLIT", "ok": "RLE"}
    pq.write_table(
        pa.table(columns), "t", use_dictionary=False, column_encoding=how, row_group_size=2
    )
    found = jl.read_table("t").astype(object).where(lambda x: x.notna(), None).to_dict("list")
    assert found == columns | {"cost": [152.125] * 3, "day": ["2020-01-02"] * 3}


def test_a_parquet_factor_keeps_its_levels_and_a_repeated_text_counts_in_full(monkeypatch):
    frame = pd.DataFrame({"dose": pd.Categorical(["high", "low"], ["low", "mid", "high"])})
    assert list(read(frame.to_parquet())["dose"].cat.categories) == ["low", "high"]
    monkeypatch.setattr("jaxlik._io.limits.MAX_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="unpacked, is larger"):
        read(pd.DataFrame({"note": ["x" * 10_000] * 200}).to_parquet())


def merged_xlsx(rows, spans):
    book, buffer = openpyxl.load_workbook(io.BytesIO(workbook(a=rows))), io.BytesIO()
    for top, bottom, left, right in spans:
        book["a"].merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(buffer)
    return buffer.getvalue()


def merged_xls(rows, spans):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    for (i, j), value in np.ndenumerate(np.array(rows, object)):
        if value is not None:
            sheet.write(i, j, value)
    for span in spans:
        sheet.merge(*span)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("merged", [merged_xlsx, merged_xls])
def test_merged_cells(merged):
    rows = [
        ["Trial 7", None, None, None],
        ["arm", "responses", None, "n"],
        [None, "y1", "y2", None],
        ["drug", "yes", None, 3],
        [None, "no", "yes", 4],
        ["usual", "no", "no", 5],
    ]
    spans = [(0, 0, 0, 3), (1, 2, 0, 0), (1, 1, 1, 2), (1, 2, 3, 3), (3, 4, 0, 0), (3, 3, 1, 2)]
    expected = {"arm": ["drug", "drug", "usual"], "y1": [1, 0, 0], "y2": [1, 1, 0], "n": [3, 4, 5]}
    assert read(merged(rows, spans)).to_dict("list") == expected
    rows[5][3] = None
    with pytest.warns(UserWarning, match="merged cells in n, and each number counts"):
        assert read(merged(rows, [*spans, (4, 5, 3, 3)]))["n"].tolist() == [3, 4, 4]


@pytest.mark.parametrize("values", [[10, 20, 30, 40], [*"wxyz"]])
@pytest.mark.parametrize("names", [["dose"], ["dose", "age"]])
def test_a_header_that_lacks_names_is_still_the_header(values, names):
    index = pd.MultiIndex.from_product([["north", "south"], ["a", "b"]])
    frame, buffer = pd.DataFrame(dict.fromkeys(names, values), index), io.BytesIO()
    frame.to_excel(buffer)
    for content in (frame.to_csv(), buffer.getvalue()):
        with pytest.warns(UserWarning, match="column 2 has no header"):
            assert read(content).to_dict("list") == frame.to_dict("list")


def test_a_header_in_doubt_is_announced():
    with pytest.warns(UserWarning, match="header is taken to be 1, 5, 6"):
        read("id,,,\n1,5,6,7\n2,6,7,8\n3,8,9,9\n")


@pytest.mark.parametrize(
    "rows", ["1,Total,;2,Partial,22;3,Total,31", "1,Partial,20;2,Partial,22;3,Total,;4,Total,42"]
)
def test_total_may_be_a_label(rows):
    assert len(read("id,surgery,bmi\n" + rows.replace(";", "\n"))) == rows.count(";") + 1


@pytest.mark.parametrize(
    "rows",
    [
        "A,x,2,1.5;A,y,3,2.5;A,Total,5,2;B,x,4,1;B,y,4,3;B,Total,8,2",
        "All,Total,9,2;A,x,2,1;A,y,3,2;B,x,4,3",
    ],
)
def test_totals_that_add_up_are_refused_wherever_they_stand(rows):
    with pytest.raises(ValueError, match="totals row"):
        read("study,arm,events,years\n" + rows.replace(";", "\n"))


def test_a_lone_total_that_does_not_add_up_is_announced():
    with pytest.warns(UserWarning, match="line 4: it is read as data"):
        assert len(read("arm,rate\nx,0.2\ny,0.4\nTotal,0.3\n")) == 3
