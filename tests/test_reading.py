"""The same sales give the same panel, and a file that cannot be read says why."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from retail_nbdev import InputError, backtest, get_model, read_sales
from retail_nbdev.data.panel import tidy


def assert_same(first, second):
    assert first.names.tolist() == second.names.tolist() and first.dates.equals(second.dates)
    np.testing.assert_array_equal(first.sales, second.sales)
    np.testing.assert_array_equal(first.observed, second.observed)


def read_text(folder, text, **flags):
    (folder / "sales.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_sales(folder / "sales.csv", **flags)


def next_dates(panel, horizon):
    return get_model("naive").fit(panel, horizon).predict(panel).dates.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".csv.zip", ".parquet"])
def test_file_types(sales, tmp_path, suffix):
    path = tmp_path / f"sales{suffix}"
    sales.to_parquet(path) if suffix == ".parquet" else sales.to_csv(path)
    panel = read_sales(path)
    assert panel.sales.ravel().tolist() == sales.units.tolist()
    assert (list(panel.keys), panel.time_name, panel.target_name) == (["store", "item"], "date", "units")


@given(
    step=st.sampled_from(["D", "W-MON", "W-THU", "W-SUN", "MS", "ME"]),
    ids=st.lists(
        st.text("01aé ,\"'N", min_size=1, max_size=4).map(lambda s: f"{s}x".strip()),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    periods=st.integers(3, 40),
    separator=st.sampled_from(",;\t"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    seed=st.integers(0, 99),
)
def test_a_shuffled_file_reads_back_equal(
    tmp_path_factory, step, ids, periods, separator, line_end, encoding, seed
):
    index = pd.MultiIndex.from_product([sorted(ids), pd.date_range("2019-12-01", periods=periods, freq=step)])
    rows = index.to_frame(index=False, name=["unique_id", "ds"])
    rows["y"] = np.random.default_rng(seed).integers(-2, 50, len(rows))
    text = rows.sample(frac=1, random_state=seed).to_csv(index=False, sep=separator, lineterminator=line_end)
    back = tidy(read_text(tmp_path_factory.mktemp("file"), text.encode(encoding)))
    assert back.to_numpy().tolist() == rows.to_numpy().tolist()


@pytest.mark.parametrize(
    ("step", "start", "following"),
    [
        ("MS", "2023-01-01", ["2024-01-01", "2024-02-01"]),
        ("ME", "2023-01-31", ["2024-01-31", "2024-02-29"]),
        ("W-THU", "2020-10-15", ["2021-01-07", "2021-01-14"]),  # across a year of 53 weeks
    ],
)
def test_forecast_dates_keep_the_habit_of_the_file(step, start, following):
    panel = read_sales(pd.DataFrame({"ds": pd.date_range(start, periods=12, freq=step), "y": range(12)}))
    assert next_dates(panel, 2) == following
    assert backtest(get_model("naive"), panel, 2).scored.sum(axis=(1, 2)).tolist() == [2, 2, 2]


def test_blank_rows_a_blank_date_and_a_total_are_left_out_and_named(sales, tmp_path):
    lines = sales.to_csv(index=False).splitlines()
    messy = [*lines[:3], "", ",,,", "1,jam,,4", *lines[3:], f",,Total,{sales.units.sum()}"]
    panel = read_text(tmp_path, "\n".join(messy))
    assert_same(panel, read_sales(sales))
    assert "Left out 4 rows with no date (row 4, 5, 6, 285)." in panel.notes


def test_rows_of_one_day_are_summed_and_prices_averaged(sales):
    lines = pd.concat(
        [sales.assign(units=1, price=2.0), sales.assign(units=sales.units - 1, price=sales.date.dt.day)]
    )
    panel = read_sales(lines)
    assert_same(panel, read_sales(sales))
    units, day = sales.units[:3], sales.date.dt.day[:3]
    np.testing.assert_allclose(panel.past["price"].dense()[0, :3], (2 + (units - 1) * day) / units, rtol=1e-6)
    assert any("Summed 280 rows" in note for note in panel.notes)


def test_days_are_summed_into_weeks(sales):
    panel = read_sales(sales, freq="W")
    assert panel.sales[0].tolist() == sales.units[:70].to_numpy().reshape(10, 7).sum(axis=1).tolist()


def test_timestamps_count_on_their_local_day(sales, tmp_path):
    late = sales.assign(date=(sales.date + pd.Timedelta(hours=23)).dt.tz_localize("America/New_York"))
    assert_same(read_sales(late), read_sales(sales))
    assert_same(read_text(tmp_path, late.to_csv(index=False)), read_sales(sales))


def test_ids_come_back_as_written(tmp_path):
    ids = ["007", "7", "1e3", "NA", "None", "1.50"]
    panel = read_text(
        tmp_path, "sku,date,qty\n" + "".join(f"{i},2024-01-0{d},1\n" for i in ids for d in (1, 2))
    )
    assert sorted(get_model("naive").fit(panel, 1).predict(panel).to_frame().sku) == sorted(ids)


@pytest.mark.parametrize(("gaps", "slow", "steady"), [(None, 67, 69), ("zero", 67, 70), ("missing", 23, 69)])
def test_days_with_no_row(gaps, slow, steady):
    days = pd.date_range("2024-01-01", periods=70)
    rare = pd.DataFrame({"item": "slow", "date": days[3::3], "units": 1})
    daily = pd.DataFrame({"item": "steady", "date": days.delete(30), "units": 400})
    assert read_sales(pd.concat([rare, daily]), gaps=gaps).observed.sum(axis=1).tolist() == [slow, steady]


def test_joined_and_future_columns_get_their_roles(sales):
    days = pd.date_range("2024-01-01", periods=77)
    weather = pd.DataFrame({"Store": np.repeat([1, 2], 77), "Date": np.tile(days, 2), "heat": range(154)})
    stores = pd.DataFrame({"store": [2, 1], "town": ["Bath", "Ayr"]})
    plan = pd.DataFrame({"store": "1", "item": ["tea", "oats"], "date": days[70], "promo": 1})
    rows = sales.assign(promo=sales.index % 3 == 0, customers=sales.index)
    panel = read_sales(rows, join=[weather, stores], future=plan)
    assert panel.names.tolist() == ["1 / jam", "1 / oats", "1 / tea", "2 / jam", "2 / tea"]
    assert panel.static.town.tolist() == ["Ayr"] * 3 + ["Bath"] * 2
    assert (list(panel.past), list(panel.known)) == (["customers"], ["promo", "heat"])
    assert panel.known["heat"].values.shape == (2, 77) and panel.known["heat"].dense()[3, 76] == 153
    assert panel.known["promo"].filled(71).dense()[:, 70].tolist() == [0, 1, 1, 0, 0]


def test_a_shared_column_must_agree(sales):
    calendar = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=77)})
    calendar["holiday"] = calendar.date.dt.day == 1
    assert "holiday" in read_sales(sales.assign(holiday=sales.date.dt.day == 1), join=calendar).known
    with pytest.raises(InputError, match='"holiday" differs.*"1 / jam" on 2024-01-01'):
        read_sales(sales.assign(holiday=sales.date.dt.day == 2), join=calendar)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ({"shop": [1], "size": [5]}, "shares no id or time"),
        ({"store": ["01"], "size": [5]}, "no row matches"),
    ],
)
def test_a_side_table_that_matches_nothing_is_refused(sales, side, message):
    with pytest.raises(InputError, match=message):
        read_sales(sales, join=pd.DataFrame(side))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("ds,y\n", "no rows"),
        ("ds,y\n2024-01-01,3\n2024-01-02,many\n", '"y" holds "many" in row 3'),
        ("ds;y\n2024-01-01;3\n2024-01-02;1,200\n", '"y" holds "1,200" in row 3.*--decimal'),
        ("ds,y\n2024-01-01,3\n2024-01-02,inf\n", '"y" holds "inf" in row 3'),
        ("ds,y\n03/04/2024,3\n04/04/2024,5\n", "day-first or month-first. Pass --date-format"),
        ("ds,y\n2024-01-01,3\n2024-01-02,3\n2024-02-30,5\n", '"2024-02-30" in row 4'),
        ("ds,y\n2024-01-01,3\n2024-01-02,1,200\n", "row 3 has more cells"),
        ("ds,y,y\n2024-01-01,3,4\n", 'repeats "y"'),
        ("date,units,sales\n2024-01-01,3,9\n2024-01-02,4,12\n", "--target"),
        ("item,units\ntea,3\n", "--time"),
        (b"ds,y\n2024-01-01,\xff\xfe\n", "in row 2, which is not a number"),
        (b"PK\x03\x04broken", "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0", "damaged or locked workbook"),
        (b"PAR1broken", "damaged Parquet"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(InputError, match=f"^sales.csv.*{message}"):
        read_text(tmp_path, text)


def test_walmart_needs_no_flag(real_data):
    folder = real_data / "walmart"
    panel = read_sales(folder / "train.csv.zip", join=[folder / "features.csv.zip", folder / "stores.csv"])
    assert panel.sales.shape == (3331, 143) and (panel.sales < 0).sum() == 1285
    assert list(panel.static) == ["Type", "Size"] and len(panel.known) == 10
    assert next_dates(panel, 1) == ["2012-11-02"]


@pytest.mark.parametrize("other", ["TEA", "tea.", "ｔｅａ", "t\xa0ea"])
def test_names_that_differ_only_in_spelling_get_a_warning(sales, other):
    assert not any("Warning" in note for note in read_sales(sales).notes)
    sales.loc[75, "item"] = other
    assert any("kept apart" in note and other in note for note in read_sales(sales).notes)


def test_a_mistyped_year_is_named_by_its_row(sales):
    sales.loc[9, "date"] = pd.Timestamp("2204-01-10")
    with pytest.raises(InputError, match="2204-01-10 in row 11"):
        read_sales(sales)
