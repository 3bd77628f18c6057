from datetime import UTC, date, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flows.job.dates import parse_date


@pytest.mark.parametrize(
    "value",
    [
        *("2021-04-01", "2021/04/01", "2021.4.1", "20210401", " '2021-04-01' ", "2021–04–01", "２０２１-04-01"),
        *("2021-04-01T23:30:00Z", "2021-04-01 10:00", "2021-04-01T10:00:00.5+02:00", "20210401T101500Z"),
        *("1 April 2021", "April 1st, 2021", "01-APR-2021", "1apr2021"),
        *(20210401, date(2021, 4, 1), datetime(2021, 4, 1, 12)),
    ],
)
@pytest.mark.parametrize("end", [False, True])
def test_spellings_of_one_day(value, end):
    parsed = parse_date(value, end=end)
    assert parsed == date(2021, 4, 1)
    assert type(parsed) is date


@pytest.mark.parametrize(
    ("value", "first", "last"),
    [
        (2021, "2021-01-01", "2021-12-31"),
        ("2020-02", "2020-02-01", "2020-02-29"),
        ("02/2021", "2021-02-01", "2021-02-28"),
        ("Sept 2021", "2021-09-01", "2021-09-30"),
        ("25/04/2021", "2021-04-25", "2021-04-25"),
        ("4/25/2021", "2021-04-25", "2021-04-25"),
        ("04.04.2021", "2021-04-04", "2021-04-04"),
    ],
)
def test_periods_and_dates_with_one_reading(value, first, last):
    assert (str(parse_date(value)), str(parse_date(value, end=True))) == (first, last)


def test_today():
    before = datetime.now(UTC).date()
    assert before <= parse_date("Today") <= datetime.now(UTC).date()


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("01/04/2021", "ambiguous: 1 April .* 4 January .* 2021-04-01 or 2021-01-04"),
        ("2021-02-29", "February 2021 has days 1 to 28"),
        ("2021-13-01", "no month 13"),
        ("01042021", "year would be 104"),
        *((value, "year first") for value in ("21-04-01", "202104", "", "soon", "ju 2021", 2021.1, None, True, 44287)),
    ],
)
def test_refusals_say_why(value, cause):
    with pytest.raises(ValueError, match=cause):
        parse_date(value)


@given(st.dates(date(1950, 1, 1), date(2100, 1, 1)), st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d %B %Y", "%b %d, %Y"]))
def test_round_trip(day, form):
    assert parse_date(day.strftime(form)) == day
