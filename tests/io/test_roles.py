import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik._io import roles
from jaxlik._io.periods import periods
from jaxlik._io.reader import open_table


def table(options=None, **columns):
    return open_table(jl.File(pd.DataFrame(columns), **options or {}))


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ("-1|0.5|2|10", (-1, 0.5, 2, 10)),
        ("2019-12-31|2020-01-02|2020-10-01", (0, 2, 275)),
        ("2019-12|2020-01|2020-10", (0, 31, 305)),
        ("31/12/2019|02/01/2020", (0, 2)),
        ("12/31/2019|1/2/2020", (0, 2)),
        ("01.01.2020|01.02.2020|01.03.2020", None),
        ("Nov 2019|December 2019|Jan 2020", (0, 30, 61)),
        ("Dec-19|Jan-20", (0, 31)),
        ("31DEC2019|02JAN2020", (0, 2)),
        ("2020-01-01 08:00|2020-01-01 20:00", (0, 0.5)),
        ("Q4 2019|Q1 2020|Q2 2020", None),
        ("Q4-19|Q1-20", None),
        ("2019Q4|2020Q1", None),
        ("Baseline|week 2|Week 10", (0, 2, 10)),
        ("Day -7|Day 0|day-3", (-7, 0, 3)),
        ("0.5 h|1 h|1.25 h|1.5 h", (0.5, 1, 1.25, 1.5)),
        ("3 months|6 months|1 year", (3, 6, 12)),
        ("visit 2|visit 10", None),
        ("C1D8|C2D1", None),
        ("1 before|2 after", None),
    ],
)
def test_periods_are_ordered_as_meant(labels, times):
    labels = labels.split("|")
    found = periods(table(visit=labels[::-1] * 2), "visit", 20)
    assert (found.labels, found.times) == (tuple(labels), times)
    assert found.places.tolist() == list(range(len(labels)))[::-1] * 2


@pytest.mark.parametrize(
    "labels",
    ["pre|post", "pre 1|post 1", "Nov|Dec|Jan", "30m|1h", "week 1|7 days", "screening|week 1"],
)
def test_an_order_in_doubt_is_refused_until_it_is_given(labels):
    labels = labels.split("|")
    with pytest.raises(ValueError, match="--period-order"):
        periods(table(visit=labels), "visit", 20)
    assert periods(table({"period_order": labels}, visit=labels[::-1]), "visit", 20).labels == (
        *labels,
    )
    ordered = pd.Categorical(labels[::-1], labels, ordered=True)
    assert periods(table(visit=ordered), "visit", 20).labels == (*labels,)
    with pytest.raises(ValueError, match=r"row 0.*--period-order lacks"):
        periods(table({"period_order": labels[1:]}, visit=labels), "visit", 20)


def test_dates_that_read_two_ways():
    dates = ["01/02/2024", "02/01/2024"]
    with pytest.raises(ValueError, match="--dates dmy or mdy"):
        periods(table(visit=dates), "visit", 20)
    assert periods(table({"dates": "dmy"}, visit=dates), "visit", 20)[1:3] == (
        (*dates[::-1],),
        (0, 30),
    )
    assert periods(table({"dates": "mdy"}, visit=dates), "visit", 20).labels == (*dates,)


def test_any_two_labels_are_an_outcome_once_the_event_is_named():
    columns = {
        "a": ["dead", "alive", None],
        "b": [1, 2, 2],
        "c": ["1", "1E+00", "1.0"],
        "d": ["Yes", "no", "yes"],
    }
    for name in "ab":
        with pytest.raises(ValueError, match="--event"):
            roles.outcomes(table(**columns), name, missing=True)
    found = roles.outcomes(table({"event": ["Dead", 2]}, **columns), *"abcd", missing=True)
    np.testing.assert_array_equal(found, [[1, 0, np.nan], [0, 1, 1], [0, 0, 0], [1, 0, 1]])
    assert roles.outcomes(table({"event": 0}, **columns), "d")[0].tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="'daed'"):
        roles.outcomes(table({"event": "daed"}, **columns), "d")
    with pytest.raises(ValueError, match="row 2: y is 'yse'"):
        roles.outcomes(table(y=["yes", "no", "yse", "no"]), "y")


def test_ids_that_restart():
    columns, visit = {"id": [1, 1, 2, 2] * 2, "town": [*"aaaabbbb"]}, np.arange(8) % 2
    with pytest.raises(ValueError, match=r"row 4.*--column id=CENTRE\+ID"):
        roles.identities(table(**columns), "id", visit, "visit")
    named = table({"columns": {"id": "town+id"}}, **columns)
    assert len(set(roles.identities(named, "id", visit, "visit"))) == 4
    columns["Site ID"] = columns.pop("town")
    with pytest.warns(UserWarning, match="restarts in each Site ID"):
        assert len(set(roles.identities(table(**columns), "id", visit, "visit"))) == 4
    with pytest.warns(UserWarning, match="taken as the same"):
        assert len(set(roles.identities(table(**columns), "id", None, "visit"))) == 2
    alike = table({"columns": {"id": "a+b"}}, a=["1", "1/1"], b=["1/2", "2"])
    assert len(set(alike.labels("id"))) == 2
