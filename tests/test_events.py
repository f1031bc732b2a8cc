"""The events file: how it is read, what is refused, and that it reaches every kind of run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, read_sales, simulate_shop
from retail_nbdev.data.shop_events import event_shares
from retail_nbdev.pipeline import holdout, job
from retail_nbdev.pipeline.request import make_request

DAYS = pd.date_range("2024-01-01", periods=140)
QUICK = ["--model", "moving_average", "--horizon", 7, "--no-report"]


@pytest.fixture
def shop(tmp_path, monkeypatch):
    """Twenty weeks of two items in three stores, as a file and as a folder with a file for each store."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    index = pd.MultiIndex.from_product(
        [["007", "7", "8"], ["café", "tea"], DAYS], names=["store", "item", "date"]
    )
    rows = index.to_frame(index=False)
    rows["region"] = np.where(rows.store == "8", "NA West", "Europe")
    rows["units"] = np.random.default_rng(0).poisson(np.where(rows.date.isin(DAYS[[40, 100]]), 150, 50))
    rows.to_csv("sales.csv", index=False)
    Path("chain").mkdir()
    for store, part in rows.groupby("store"):
        part.to_parquet(f"chain/{store}.parquet", index=False)
    return rows


def read(text, sales="sales.csv", **reading):
    Path("events.csv").write_text(text, encoding="utf-8")
    return read_sales(sales, events="events.csv", **reading)


def means(folder):
    rows = pd.read_csv(f"{folder}/forecast.csv", dtype={"store": str})
    return rows.pivot(index=["store", "item"], columns="date", values="mean")


def test_a_spreadsheets_export_is_read(shop):
    text = "NAME;Start;End;Kind;Store;ITEM\nFête;03.02.2024;;;007;\n;01.03.2024;15.03.2024;Closed; 7 ;café\n;;;;;\n"
    Path("events.csv").write_bytes(text.encode("cp1252"))
    panel = read_sales(shop, events="events.csv")
    fair, closure = panel.events
    assert fair == {
        "name": "Fête",
        "start": "2024-02-03",
        "end": "2024-02-03",
        "kind": "event",
        "scope": {"store": "007"},
    }
    assert panel.names[event_shares(panel, [closure], 140).sum(axis=1) == 15].tolist() == ["7 / café"]
    assert any('1 date of "Fête", 1 closure' in note for note in panel.notes)


def test_a_data_frame_with_timestamps_numbers_and_holes(shop):
    events = pd.DataFrame(
        {"name": "fair", "start": DAYS[[3, 9]], "end": [pd.NaT, DAYS[10]], "store": [8, None]}
    )
    first, second = read_sales(shop, events=events).events
    assert (first["end"], first["scope"]) == ("2024-01-04", {"store": "8"})
    assert (second["end"], second["scope"]) == ("2024-01-11", {})


def test_ambiguous_dates_need_the_format(shop):
    with pytest.raises(InputError, match="events.csv.*--date-format"):
        read("name,start\nfair,03/04/2024")
    assert read("name,start\nfair,03/04/2024", date_format="%m/%d/%Y").events[0]["start"] == "2024-03-04"


@pytest.mark.parametrize(
    ("cell", "first", "last"), [("2024-02", "02-01", "02-29"), ("2024-W05", "01-29", "02-04")]
)
def test_a_month_or_a_week_is_all_of_its_days(shop, cell, first, last):
    (event,) = read(f"name,start,kind\nrefit,{cell},closed").events
    assert (event["start"], event["end"]) == (f"2024-{first}", f"2024-{last}")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,2024-02-01,,shut,,", '"shut" in row 3'),
        ("b,2024-02-09,2024-02-01,,,", "row 3, which is before its start"),
        ("b,2024-02-01,2042-02-02,closed,,", "row 3.*10 years at most"),
        ("b,2024-02-01,2025-02-03,,,", "row 3.*1 year at most"),
        ("b,2204-02-01,,,,", "row 3.*years from the sales"),
        ("b,2023-01-01,2025-01-01,ignore,,", "row 3.*nothing to learn from"),
        ("b,,2024-02-01,closed,,", "row 3.*needs the first day"),
        ("b,soon,,closed,,", '"soon" in row 3'),
        (",2024-02-01,,event,,", "row 3.*by its name"),
        ("b,2024-02-01,,,07,", '"07" in row 3.*matches no series'),
        ("b,2024-02-01,,,,NA", '"NA" in row 3.*matches no series'),
        ("b,2024-02-01,,,8,Europe", '"8 / Europe" in row 3 matches no series'),
    ],
)
def test_a_bad_row_is_named(shop, row, message):
    with pytest.raises(InputError, match=f"events.csv.*{message}"):
        read(f"name,start,end,kind,store,region\na,2024-01-05,,,,\n{row}\n")


def test_an_unknown_column_is_refused(shop):
    with pytest.raises(InputError, match='events.csv: the column "shop".*"store"'):
        read("name,start,shop\nfair,2024-02-01,7")


def test_an_id_called_name(shop):
    sales = shop.rename(columns={"item": "name"})
    assert read("name,start,name_\nfair,2024-02-01,tea", sales).events[0]["scope"] == {"name": "tea"}
    assert any('"name_"' in note for note in read("name,start\ntea,2024-02-01", sales).notes)


def test_part_of_a_week_is_noted(shop):
    for end, is_noted in (("2024-02-11", False), ("2024-02-07", True)):
        notes = read(f"start,end,kind\n2024-02-05,{end},closed", freq="W").notes
        assert any("row 2 covers only part of a week" in note for note in notes) == is_noted


@pytest.mark.parametrize("start", [None, "2024-01-05"])
def test_numbered_periods(shop, start):
    sales = pd.DataFrame({"week": np.arange(11, 41), "units": 20})
    panel = read("name,start,end,kind\nrefit,13,14,closed\nrefit,42,,closed", sales, start=start)
    shares = event_shares(panel, panel.events, 34)[0]
    assert np.flatnonzero(shares).tolist() == [2, 3, 31] and shares.sum() == 3


def test_numbers_and_dates_do_not_mix(shop):
    with pytest.raises(InputError, match="periods are numbered"):
        read("name,start\nfair,2024-02-01", pd.DataFrame({"week": np.arange(1, 31), "units": 20}))
    with pytest.raises(InputError, match="no date"):
        read("name,start\nfair,12")


EVENTS = """name,start,kind,store,region
fair,2024-02-10,,,
fair,2024-04-10,,,
fair,2024-05-22,,,
refit,2024-05-24,closed,007,
storm,2024-05-25,closed,,NA West
"""


@pytest.mark.parametrize("sales", ["sales.csv", "chain"])
def test_events_reach_the_forecast(cli, shop, sales, monkeypatch):
    monkeypatch.setattr("retail_nbdev.reading.partitioned_panel.SAMPLE_CELLS", 1)
    Path("events.csv").write_text(EVENTS)
    done = cli("forecast", sales, "--id", "store,item", "--events", "events.csv", *QUICK)
    assert done.returncode == 0 and "2 closures" in done.stderr, done.stderr
    mean = means("forecast")
    assert np.allclose(mean["2024-05-22"], 150, rtol=0.2) and np.allclose(mean["2024-05-23"], 50, rtol=0.2)
    assert (mean["2024-05-24"] == 0).tolist() == [True] * 2 + [False] * 4
    assert (mean["2024-05-25"] == 0).tolist() == [False] * 4 + [True] * 2


def test_a_scope_is_matched_with_all_partitions_not_the_sample(cli, shop, monkeypatch):
    monkeypatch.setattr("retail_nbdev.reading.partitioned_panel.SAMPLE_CELLS", 1)
    flags = ["forecast", "chain", "--id", "store,item", "--events", "events.csv", *QUICK]
    text = "start,kind,store,item\n2024-05-21,closed,8,tea\n2024-05-21,closed,8,café\n"
    Path("events.csv").write_text(text, encoding="utf-8")
    assert cli(*flags).returncode == 0 and (means("forecast")["2024-05-21"] == 0).sum() == 2
    Path("events.csv").write_text(text + "2024-05-21,closed,9,\n", encoding="utf-8")
    assert '"9" in row 4, which matches no series' in cli(*flags).stderr


def test_a_changed_events_file_does_not_resume_a_stopped_run(cli, shop, monkeypatch):
    real, flags = job.forecast_partition, ["forecast", "chain", "--events", "events.csv", *QUICK]

    def stop_at_the_last(*arguments):
        if arguments[-1] == 2:
            raise InputError("stopped")
        return real(*arguments)

    for text, finished in (("2024-05-21,closed", 2), ("2024-05-22,closed", 0)):
        Path("events.csv").write_text("start,kind\n2024-05-21,closed")
        with monkeypatch.context() as patch:
            patch.setattr(job, "forecast_partition", stop_at_the_last)
            assert "stopped" in cli(*flags).stderr
        if not finished:
            Path("events.csv").write_text(f"start,kind\n{text}\n")
        assert f"{finished} are finished already" in cli(*flags).stderr
        assert (means("forecast")[text[:10]] == 0).all()


def test_a_saved_model_takes_new_dates_and_closures(cli, shop):
    Path("first.csv").write_text("name,start\nfair,2024-02-10\nfair,2024-04-10")
    Path("next.csv").write_text("name,start,kind\nfair,2024-05-23,\n,2024-05-21,closed\ngala,2024-05-25,")
    assert cli("forecast", "sales.csv", "--events", "first.csv", *QUICK).returncode == 0
    done = cli(*"forecast sales.csv --events next.csv --from-model forecast --no-report --out next".split())
    ratio = (means("next").sum() / means("forecast").sum()).round().tolist()
    assert ratio == [1, 0, 1, 3, 1, 1, 1] and 'fitted without them: the events "gala"' in done.stderr


def test_the_simulated_shop_takes_events(cli):
    shop = simulate_shop().panel
    day = shop.dates[-1] + pd.Timedelta(days=2)
    Path("events.csv").write_text(f"start,kind,store\n{day:%d/%m/%Y},closed,Store 1")
    assert cli("forecast", "--events", "events.csv", "--date-format", "%d/%m/%Y", *QUICK).returncode == 0
    by_store = pd.read_csv("forecast/forecast.csv").groupby(["date", "store"])["mean"].sum()
    assert by_store[by_store == 0].index.tolist() == [(f"{day:%Y-%m-%d}", "Store 1")]


def test_the_events_file_is_not_overwritten(cli, shop):
    Path("exceptions.csv").write_text(EVENTS)
    for command in ("forecast sales.csv --out .", "inspect sales.csv --out exceptions.csv"):
        assert "would be overwritten" in cli(*command.split(), "--events", "exceptions.csv").stderr
    assert Path("exceptions.csv").read_text() == EVENTS


def test_the_backtest_gives_the_events_to_the_model_alone(shop):
    Path("events.csv").write_text("start,kind\n2024-05-19,closed")
    request = make_request(sales="sales.csv", events="events.csv", model="smoothing", horizon=7, out="out")
    results = holdout.backtests(job.run_job(request))
    is_shut = {name: not result.forecasts[-1].mean[:, -1].any() for name, result in results.items()}
    assert is_shut.pop("smoothing") and not any(is_shut.values())
