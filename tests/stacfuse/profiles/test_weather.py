import numpy as np
import pandas as pd
import pytest

from catalogs.errors import CatalogError
from stacfuse.analyses.weather import read_weather

DAYS = pd.date_range("2021-04-12", periods=3)
RAIN, WARMTH = [0.0, 3.5, 1200.25], [-1.5, 8.0, 10.0]
SAME_TABLE = {
    "plain": "date,rain,t\n2021-04-12,0,-1.5\n2021-04-13,3.5,8\n2021-04-14,1200.25,10\n",
    "german": "Süd;;\r\n;;\r\nDatum;rain;t\r\n12.04.2021;0;-1,5\r\n13.04.2021;3,5;8\r\n14.04.2021;1.200,25;10\r\n",
    "american": 'Date,rain,t\n4/12/21,T,(1.5)\n4/13/21,3.5,8\n4/14/21,"1,200.25",10\nTotal,1203.75,\n',
    "french": 'sep=,\njour,rain,t\n12/04/2021,0,"−1,5"\n13/04/2021,"3,5",8\n14/04/2021,"1\u202f200,25",10\n',
    "tabs, units": "date\train\tt\n\tmm\t°C\n12-Apr-21\t0\t-1.5\n13-Apr-21\t3.5 mm\t8\n14-Apr-21\t1200.25\t10\n",
    "serials": "station;date;rain;t\n10384;44298;0;-1.5\n10384;44299;3.5;8\n10384;44300;1200.25;10\n",
    "parts": "-BEGIN HEADER-\nFrom 04/12/2021, 3 days\nYEAR,MO,DY,rain,t\n"
    "2021,4,12,0,-1.5\n2021,4,13,3.5,8\n2021,4,14,1200.25,10\n2021,4,15,-999,-999.0",
    "day of year": "year  doy  rain  t\n2021  102  0  -1.5\n2021  103  3.5  8\n2021  104  1200.25  10\n",
    "compact": "# A note\nrain,t,when,sky\n0,-1.5,20210412,clear\n3.5,8,20210413,wet\n1200.25,10,20210414,wet\n",
    "hourly, shuffled, repeated": "time,rain,t\n2021-04-14T00:00,1200,9\n2021-04-12T00:00,0,-1.5\n"
    "2021-04-14T12:00,0.25,11\n2021-04-13T00:00,3.5,8\n2021-04-13T00:00,3.5,8\n",
    "a column of hours": "date,time,rain,t\n2021-04-12,06:00,0,-1.5\n2021-04-13,06:00,1.5,7\n"
    "2021-04-13,18:00,2,9\n2021-04-14,06:00,1200.25,10\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "weather.csv").write_bytes(text.encode(encoding))
        return {series.name: series for series in read_weather([tmp_path / "weather.csv"], **options)}

    return read


@pytest.mark.parametrize(
    ("form", "encoding"), [*((form, "utf-8") for form in SAME_TABLE), *(("german", e) for e in ("cp1252", "utf-16"))]
)
def test_a_table_reads_the_same_however_it_was_saved(read, form, encoding):
    weather = read(SAME_TABLE[form], encoding)
    assert {name: series.values.to_dict() for name, series in weather.items()} == {
        "rain": dict(zip(DAYS, RAIN, strict=True)),
        "t": dict(zip(DAYS, WARMTH, strict=True)),
    }


@pytest.mark.parametrize(("order", "expected"), [("dmy", "2021-02-01"), ("mdy", "2021-01-02")])
def test_dates_that_could_be_either_are_read_as_told(read, order, expected):
    assert read("date,rain\n01/02/2021,1\n", date_order=order)["rain"].values.index[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,rain\n01/02/2021,1\n02/02/2021,2\n", "line 2.*--date-order"),
        ("date,rain\n2021-02-28,1\n2021-02-30,2\n", "line 3: '2021-02-30' is not a date"),
        ("date,rain\n13/02/2021,1\n02/14/2021,2\n", "line 3: '02/14/2021' is not a date"),
        ("date,rain\n2021-02-01,1\n2021-02-02,2\n2021-02-03,#DIV/0!\n", "'rain', line 4: '#DIV/0!' is not a number"),
        ("date;rain\n2021-02-01;1,234\n", "decimal comma or a thousands comma"),
        ("date,rain\n2021-02-01,1\n2021-02-02,2,5\n", "line 3 has 3 cells under 2 titles"),
        ("station,date,rain\nA,2021-02-01,1\nB,2021-02-01,2\n", "lines 2 and 3.*one station"),
        ("date,rain\n2021-02-01,1\n,2\n", "line 3 has values but no date"),
        ("date,rain,rain\n2021-02-01,1,2\n", "two columns titled 'rain'"),
        ("date,sky\n2021-02-01,clear\n", "no column of numbers"),
        ("2021-02-01,1\n2021-02-02,2\n", "needs a row of column titles"),
        ("rain,t\n1,2\n", "Cannot find a table"),
    ],
)
def test_what_cannot_be_read_for_sure_gets_a_message(read, text, message):
    with pytest.raises(CatalogError, match=message):
        read(text)


def test_columns_can_be_chosen(read):
    assert list(read(SAME_TABLE["plain"], columns=["T"])) == ["t"]
    with pytest.raises(CatalogError, match="Did you mean 'rain'"):
        read(SAME_TABLE["plain"], columns=["rian"])


def test_amounts_add_up_between_dates_and_the_rest_is_averaged(read):
    rows = "".join(f"2021-04-{day:02},{day},{day}\n" for day in range(1, 13) if day != 10)
    weather, dates = read("date,Rain (mm),wet bulb\n" + rows), pd.date_range("2021-04-04", periods=4, freq="4D")
    np.testing.assert_equal(weather["Rain (mm)"].since_previous(dates), [10, 26, np.nan, np.nan])
    np.testing.assert_allclose(weather["wet bulb"].since_previous(dates), [2.5, 6.5, 32 / 3, np.nan])


def test_an_eight_day_total_is_shared_among_its_days(read):
    weather = read("date,ET\n2021-01-01,8\n2021-01-09,16\n2021-01-17,24\n")["ET"]
    np.testing.assert_allclose(weather.since_previous(pd.to_datetime(["2021-01-12", "2021-01-20"])), [12, 20])


def values_of(weather):
    return {name: (series.is_amount, series.values.tolist()) for name, series in weather.items()}


def test_gsods_missing_codes_are_missing_and_said_so(read, caplog):
    rows = "72546014933,2021-03-11,41.5,0.12,9.9,1013.2\n72546014933,2021-03-12,9999.9,99.99,999.9,999.9\n"
    assert values_of(read("STATION,DATE,TEMP,PRCP,WDSP,SLP\n" + rows)) == {
        "TEMP": (False, [41.5]),
        "PRCP": (True, [0.12]),
        "WDSP": (False, [9.9]),
        "SLP": (False, [1013.2, 999.9]),
    }
    assert caplog.text.count("a code for a missing value") == 3


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        *[("Rain (mm)", 3, -7), ("rain", 3, 5000), ("Air temp", 8, 250), ("t2m", 281, 0), ("Humidity (%)", 99.9, 180)],
        *[("Temp (°C)", 8, 99.9), ("RH", 50, 180), ("Wind (m/s)", 3, 150), ("Pressure", 990, 0), ("Cum. rain", 5, -7)],
        *[("Tmax", 10, 99.9), ("Tmin", 20, -88)],
    ],
)
def test_no_impossible_value_passes_in_silence(read, caplog, title, good, bad):
    rows = "".join(f"2021-03-{day:02},{bad if day == 20 else good}\n" for day in range(1, 21))
    assert read(f"date,{title}\n{rows}")[title].values.tolist() == [good] * 19
    assert f"such as {bad} on 2021-03-20, which is not physically possible" in caplog.text


SUMMED = ["RSK", "GDD", "Rain", "DailyRain", "PRECTOTCORR", "ET0", "Niederschlagshöhe", "Water (mm)", "snowfall_sum"]
AVERAGED = ["Grain moisture (%)", "Soil temp 100 mm (C)", "Pressure (mm Hg)", "Cumulative rain (mm)", "TMK"]
AVERAGED += [
    "precipitation_probability (%)",
    "Snow depth (mm)",
    "Rain rate (mm/h)",
    "Drainage class",
    "Soil water (mm)",
]
AVERAGED += ["precipprob", "snow", "GDD cum", "Rain (running total)", "Water table (mm)"]


def test_sum_or_mean_by_title_and_by_flag(read):
    text = f"date,{','.join(SUMMED + AVERAGED)}\n2021-03-01{',14' * len(SUMMED + AVERAGED)}\n"
    assert [name for name, series in read(text).items() if series.is_amount] == SUMMED
    changed = read(text, sums=["tmk"], means=["Rain"])
    assert (str(changed["TMK"]), str(changed["Rain"])) == ("TMK: summed", "Rain: averaged")


@pytest.mark.parametrize(
    ("title", "days"),
    [
        ("irrigation (mm)", [3, 13, 22, 34, 45, 55]),
        ("irrigation (mm)", [3, 10, 17, 24]),
        ("Water applied (mm)", [3, 10, 17, 24]),
        ("rain", [3, 4, 5, 19, 20, 41]),
        ("rain", [2, 33]),
        ("amount", [3, 13, 22, 34, 45, 55]),
        ("N (kg/ha)", [3, 10, 17, 24]),
    ],
)
def test_each_amount_of_a_log_stays_on_its_day(read, title, days):
    listed = pd.Timestamp("2021-05-01") + pd.to_timedelta(days, "D")
    weather = read(f"date,{title}\n" + "".join(f"{day:%Y-%m-%d},25\n" for day in listed))[title]
    dates = pd.date_range("2021-05-09", listed[-1] + pd.Timedelta(days=7), freq="8D")
    expected = [25 * ((listed <= end) & (listed > end - pd.Timedelta(days=8))).sum() for end in dates]
    assert weather.since_previous(dates).tolist() == expected


def test_a_mean_holds_for_the_days_after_it_only_at_a_regular_step(read):
    def of(*days):
        return read("date,x\n" + "".join(f"2021-05-{day:02},25\n" for day in days))["x"]

    for days in ([2, 9, 19, 28], [2, 19], [2, 4, 9, 12]):
        assert of(*days).daily.index.day.tolist() == days
        assert str(of(*days)) == "x: averaged, each value on its own day only"
    assert of(2, 6, 10).daily.index.day.tolist() == list(range(2, 14))


@pytest.mark.parametrize("trace", ["T", "<0.1"])
def test_in_a_rain_book_a_trace_is_wet_and_a_missing_day_is_not_dry(read, trace):
    rain = read(f"date,rain\n2021-05-03,25\n2021-05-04,{trace}\n2021-05-13,-999\n2021-05-29,7\n")["rain"]
    np.testing.assert_equal(rain.since_previous(pd.date_range("2021-05-09", periods=4, freq="8D")), [25, np.nan, 0, 7])


@pytest.mark.parametrize(
    "totals",
    [
        {"04-30": 0, "05-31": 62, "06-30": 0},
        {"04-15": 0, "05-15": 62, "06-15": 0},
        {"04-30": 0, "05-10": 20, "05-20": 20, "05-31": 22, "06-10": 0},
    ],
)
def test_a_total_stays_in_its_own_month(read, totals):
    rain = read("date,rain\n" + "".join(f"2021-{day},{total}\n" for day, total in totals.items()))["rain"]
    assert rain.daily[rain.daily > 0].to_dict() == dict.fromkeys(pd.date_range("2021-05-01", "2021-05-31"), 2)


def test_an_accumulation_is_a_running_total_only_if_it_keeps_rising(read):
    rows = "".join(f"2021-03-{day:02},{5 * (day == 9)},{5 * (day > 9)}\n" for day in range(1, 31))
    assert [one.is_amount for one in read(f"date,Accumulated rain,Acc. rain\n{rows}").values()] == [True, False]


def test_rain_that_is_mostly_words_is_not_passed_over(read):
    with pytest.raises(CatalogError, match="'dry' is not a number"):
        read("date,rain,t\n2021-05-02,dry,3\n2021-05-03,dry,4\n2021-05-04,4,5\n")


def test_gsods_station_pressure_gets_its_thousand_back(read):
    text = "STATION,DATE,STP\n72546014933,2021-03-11,998.2\n72546014933,2021-03-12,002.4\n"
    assert values_of(read(text)) == {"STP": (False, [998.2, 1002.4])}


STATION = "USW00014933"
GHCN = {
    "wide": '"STATION","DATE","LATITUDE","NAME","PRCP","PRCP_ATTRIBUTES","TMAX","TMAX_ATTRIBUTES"\n'
    f'"{STATION}","2021-04-12","41.5","DES MOINES, IA US","   35",",,7,0700","  156",",,7"\n'
    f'"{STATION}","2021-04-13","41.5","DES MOINES, IA US","    0","T,,7,0700","  456",",X,7"\n',
    "in ordinary units": "STATION,DATE,PRCP,PRCP_ATTRIBUTES,TMAX\n"
    f'{STATION},2021-04-12,3.5,",,7,0700",15.6\n{STATION},2021-04-13,0.0,",,7,0700",\n',
    "long": f"ID,DATE,ELEMENT,DATA_VALUE\n{STATION},20210412,PRCP,35\n"
    f"{STATION},20210412,TMAX,156\n{STATION},20210413,PRCP,0\n",
    "long and bare": f"{STATION},20210412,PRCP,35,,,W,2400\n{STATION},20210412,TMAX,156,,,W,\n"
    f"{STATION},20210413,PRCP,0,T,,W,\n{STATION},20210413,TMAX,456,,X,W,\n",
}


@pytest.mark.parametrize("form", GHCN)
def test_ghcn_in_each_form(read, form):
    assert values_of(read(GHCN[form])) == {"PRCP": (True, [3.5, 0]), "TMAX": (False, [15.6])}


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("Bureau of Meteorology station number,Period over which rainfall was measured (days)", "9021,1"),
        ("STAID,SOUID,Q_RR", "41,111,0"),
        ("NUM_POSTE,ALTI,QRR,HTN", "1089001,250,1,0530"),
        ("Weather station,Sensor no.,RR_source", "433,7,25"),
    ],
)
def test_station_numbers_and_flags_are_not_weather(read, titles, cells):
    assert list(read(f"date,RR,V2M,QV2M,{titles}\n2021-03-01,1,2,7.5,{cells}\n")) == ["RR", "V2M", "QV2M"]


def test_a_value_below_the_instruments_limit_is_no_rain_and_no_known_gust(read, caplog):
    found = read("date,rain,gust\n2021-03-01,<0.1,<31\n2021-03-02,2,40\n")
    assert (found["rain"].values.tolist(), found["gust"].values.tolist()) == ([0, 2], [40])
    assert "such as '<31' on line 2, as missing" in caplog.text


def test_a_continental_year_in_fahrenheit_is_whole_in_any_order(read):
    days = pd.date_range("2021-01-01", periods=365)[np.random.default_rng(0).permutation(365)]
    rows = "".join(f"{day:%F},{20 - 75 * np.cos(day.day_of_year / 58):.1f}\n" for day in days)
    assert len(read(f"date,temp\n{rows}")["temp"].values) == 365


TENTHS = {
    "KNMI": "# TG : Etmaalgemiddelde temperatuur (in 0.1 graden Celsius)\n# STN,YYYYMMDD,   TG,   RH\n\n"
    "  260,20210412,   -1,   35\n  260,20210413,  186,   -1\n",
    "KNMI by the hour": "# STN,YYYYMMDD,HH,T,RH\n260,20210412,1,-1,30\n260,20210412,24,-1,5\n260,20210413,1,186,0\n",
    "KNMI, trimmed": "date,TG,RH\n2021-04-12,-1,35\n2021-04-13,186,0\n",
    "ECA&D": "STAID, SOUID, DATE, TG, Q_TG, RR\n162,100522,20210412,-1,0,35\n162,100522,20210413,186,0,0\n",
    "titled": "date,Temp (0.1 °C),Rain (tenths of mm)\n2021-04-12,-1,35\n2021-04-13,186,0\n",
}


@pytest.mark.parametrize("form", TENTHS)
def test_tenths_are_divided_and_said_so(read, form):
    weather = read(TENTHS[form])
    assert list(values_of(weather).values()) == [(False, [-0.1, 18.6]), (True, [3.5, 0])]
    assert all("divided by 10" in str(series) for series in weather.values())


def test_what_only_looks_like_tenths_is_left_alone(read):
    found = read("STN,date,TX,RH,Soil temp (0.1 m),Rain (0.1 mm)\n7,2021-04-12,12,80,9,3.5\n")
    assert list(values_of(found).values()) == [(False, [12]), (False, [80]), (False, [9]), (True, [3.5])]


def test_the_dwds_daily_form(read):
    text = "STATIONS_ID;MESS_DATUM;QN_3;  FM;QN_4; RSK;RSKF; TMK;eor\n  433;20210412; 10;-999; 3; 1.5; 6; 8.1;eor\n"
    assert values_of(read(text)) == {"RSK": (True, [1.5]), "TMK": (False, [8.1])}


def test_nasa_powers_monthly_form(read):
    months = "JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC"
    rows = f"PRECTOTCORR,2021{',2.0' * 13}\nT2M,2021,{','.join(map(str, range(1, 14)))}\n"
    weather = read(f"-BEGIN HEADER-\nNASA/POWER\n-END HEADER-\nPARAMETER,YEAR,{months},ANN\n{rows}")
    dates = pd.to_datetime(["2021-02-20", "2021-02-28"])
    np.testing.assert_allclose([series.since_previous(dates) for series in weather.values()], [[16, 16], [2, 2]])
