import csv
import io

import numpy as np
import pandas as pd
import pytest

from stacfuse.reports import to_csv


def rows(table):
    return list(csv.reader(io.StringIO(to_csv(table).decode(), newline="")))


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "\r=1", "＝1", '=HYPERLINK("a","b")']
)
def test_a_formula_becomes_text_in_cells_and_headers(text):
    assert rows(pd.DataFrame({text: [text]})) == [[f"'{text}"], [f"'{text}"]]


@pytest.mark.parametrize("text", ["Müller, Süd", 'the "long" one', "two\nlines", "007", "-12", "a=b", "北田"])
def test_other_text_comes_back_unchanged(text):
    assert rows(pd.DataFrame({"field": [text], "n": [1]}))[1] == [text, "1"]


def test_a_semicolon_cannot_start_a_new_cell():
    line = to_csv(pd.DataFrame({"field": ["a;=1+1"]})).decode().splitlines()[1]
    assert next(csv.reader([line], delimiter=";")) == ["a;=1+1"]


def test_numbers_dates_and_gaps():
    table = pd.DataFrame(
        {
            "value": np.float32([-0.1, np.nan, -1e-9, 2e-5]),
            "date": pd.to_datetime(["2021-03-04", None, "2021-12-31", "2021-03-04"]),
            "count": pd.array([-3, None, 0, 12_000_000], dtype="Int64"),
            "flag": [True, False, True, True],
        }
    )
    assert rows(table)[1:] == [
        ["-0.1", "2021-03-04", "-3", "true"],
        ["", "", "", "false"],
        ["0", "2021-12-31", "0", "true"],
        ["0.00002", "2021-03-04", "12000000", "true"],
    ]


def test_an_empty_table_keeps_its_header():
    assert to_csv(pd.DataFrame({"field": [], "peak": pd.to_datetime([])})) == b"field,peak\n"
