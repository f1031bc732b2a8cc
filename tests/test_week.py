"""A planner's weeks through the command line: the workbook, what is typed into it, and the track record."""

import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

from retail_nbdev import InputError, apply_overrides, get_model, read_sales, track_forecast
from retail_nbdev.pipeline import job
from retail_nbdev.pipeline.request import make_request
from retail_nbdev.review import workbook
from retail_nbdev.review.track_store import TRACK_FORMAT

STORED = Path(__file__).parent / "formats/track"
ITEMS = ["007", "=1+1", "<r>tea</r>"]
WEEKS = pd.date_range("2024-01-01", periods=44, freq="7D")
FAIR = {"item": "007", "start": datetime(2024, 10, 14), "add": 200, "reason": "=Fair"}  # week 41
RUMOUR = {"item": "=1+1", "start": datetime(2024, 10, 21), "scale": 3, "reason": "Rumour"}


def write_sales(n_weeks):
    """Three items sell about 100 a week, and the first has a fair."""
    units = np.random.default_rng(0).poisson(100, (3, len(WEEKS)))
    units[0, 41] += 200
    rows = pd.DataFrame(
        {"item": np.repeat(ITEMS, len(WEEKS)), "week": np.tile(WEEKS, 3), "units": units.ravel()}
    )
    rows[rows.week.isin(WEEKS[:n_weeks])].to_csv("sales.csv", index=False)


def type_in(*rows, path="out/plan.xlsx"):
    book = openpyxl.load_workbook(path)
    sheet = book["overrides"]
    for row in rows:
        sheet.append([row.get(header.value) for header in sheet[1]] if row else [" "])
        for cell in sheet[sheet.max_row]:
            if cell.data_type == "f":
                cell.data_type = "s"  # as in a cell that is formatted as text
    book.save(path)


def typed():
    headers, *rows = openpyxl.load_workbook("out/plan.xlsx")["overrides"].values
    return [{name: value for name, value in zip(headers, row) if value} for row in rows if any(row)]


@pytest.fixture
def week(cli):
    """Run the command on the sales, in a folder that already has a workbook."""
    write_sales(40)
    pd.DataFrame({"item": ITEMS, "on_hand": 0}).to_csv("stock.csv", index=False)
    job.run_job(
        make_request(sales="sales.csv", model="naive", horizon=4, stock="stock.csv", out="out")
    ).write(workbook=True)

    def run(flags="--no-report", code=0):
        done = cli(*f"forecast sales.csv --model moving_average --horizon 4 --out out {flags}".split())
        assert done.returncode == code, done.stderr
        return done.stderr

    return run


@pytest.mark.parametrize("last_flag", ["--no-report", pytest.param("", marks=pytest.mark.slow)])
def test_four_weeks(week, last_flag):
    flags = "--track track --overrides out/plan.xlsx --stock stock.csv --lead-time 0"
    type_in(FAIR)
    week(f"{flags} --no-report")
    write_sales(41)
    type_in({}, RUMOUR)
    week(f"{flags} --no-report")
    assert pd.read_csv("out/orders.csv", dtype={"item": str}).set_index("item").order["007"] > 300
    write_sales(42)
    assert "row 2: in the past" in week(f"{flags} --no-report")
    scores = pd.read_csv("out/accuracy.csv").set_index(["origin", "forecast"])
    assert scores.wape["2024-10-07", "final"] < scores.wape["2024-10-07", "model"] / 3
    write_sales(43)
    log = week(f"{flags} {last_flag}")

    scores = pd.read_csv("out/accuracy.csv")
    assert list(scores) == ["origin", "forecast", "wape", "bias", "wql", "coverage", "cells"]
    assert scores.cells.tolist() == [9] * 3 + [6] * 3 + [3] * 3 and typed() == [FAIR, RUMOUR]
    assert scores.wape.iloc[-1] > 3 * scores.wape.iloc[-2]
    if last_flag:
        assert "1 helped and 1 hurt" in log
    else:
        page = " ".join(Path("out/report.html").read_text().split())
        rows = [row for row in page.split("<tr>") if "Helped</td>" in row or "Hurt</td>" in row]
        assert sorted(("=Fair" in row, "Helped</td>" in row) for row in rows) == [
            (False, False),
            (True, True),
        ]


def test_the_workbook_has_real_dates_and_numbers_and_text(week):
    book = openpyxl.load_workbook("out/plan.xlsx")
    assert book.sheetnames == ["forecast", "orders", "exceptions", "overrides"]
    header, *rows = book["forecast"].values
    assert list(header) == ["item", *WEEKS[40:]] and {row[0] for row in rows} == set(ITEMS)
    assert [value for row in rows for value in row[1:]] == pd.read_csv("out/forecast.csv")["mean"].tolist()
    assert (
        book["orders"]["E2"].value == WEEKS[41]
        and book["overrides"].column_dimensions["A"].number_format == "@"
    )
    for sheet in book:
        assert sheet.freeze_panes and sheet.auto_filter.ref
        assert not any(cell.data_type == "f" for row in sheet for cell in row)


def test_past_the_row_limit_a_sheet_points_to_its_file(week, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 3)
    type_in(FAIR)
    week()
    assert "forecast.csv has them all" in openpyxl.load_workbook("out/plan.xlsx")["forecast"]["A1"].value


def test_typed_rows_outlive_a_forgotten_flag_a_broken_row_and_a_failed_run(week):
    broken = {"item": "gone", "start": "soon", "set": "lots"}
    type_in(FAIR, {}, broken)
    assert "2 typed overrides, kept but not applied" in week()
    assert typed() == [FAIR, broken] and "model_mean" not in pd.read_csv("out/forecast.csv")
    before = Path("out/plan.xlsx").read_bytes()
    assert "row 4" in week("--no-report --overrides out/plan.xlsx", code=2)
    assert Path("out/plan.xlsx").read_bytes() == before


def test_rows_saved_during_a_run_and_rows_of_another_workbook_are_carried(week):
    shutil.copy("out/plan.xlsx", "mine.xlsx")
    type_in(FAIR, path="mine.xlsx")
    started = job.run_job(make_request(sales="sales.csv", model="naive", overrides="mine.xlsx", out="out"))
    with started.writing():
        type_in(RUMOUR, FAIR)
    assert typed() == [FAIR, RUMOUR]


def test_other_work_in_the_workbook_is_kept(week):
    book = openpyxl.load_workbook("out/plan.xlsx")
    book["overrides"].append(["007", "2024-10-14", None, "=2*3"])
    book.save("out/plan.xlsx")
    before = Path("out/plan.xlsx").read_bytes()
    week()
    assert [path.read_bytes() for path in Path("out").glob("plan-kept-*.xlsx")] == [before]


@pytest.mark.parametrize("is_damaged", [True, False])
def test_a_workbook_that_is_not_ours_is_left_alone(week, is_damaged):
    pd.DataFrame({"mine": [1]}).to_excel("out/plan.xlsx")
    before = Path("out/plan.xlsx").read_bytes()[: 900 if is_damaged else None]
    Path("out/plan.xlsx").write_bytes(before)
    assert "left as it is" in week() and Path("out/plan.xlsx").read_bytes() == before


def test_a_second_run_replaces_the_first_and_a_stopped_one_changes_nothing(week):
    week("--no-report --track track --overrides out/plan.xlsx")
    type_in(FAIR)
    week("--no-report --track track --overrides out/plan.xlsx")
    [path] = Path("track").iterdir()
    before = path.read_bytes()
    assert (pd.read_parquet(path).reason == "=Fair").sum() == 1
    started = job.run_job(make_request(sales="sales.csv", model="naive", track="track", out="out"))
    with pytest.raises(KeyboardInterrupt), started.writing():
        raise KeyboardInterrupt
    assert list(Path("track").iterdir()) == [path] and path.read_bytes() == before


def tracked(panel, folder):
    return track_forecast(get_model("naive").fit(panel, 2).predict(panel), panel, folder)


def test_a_look_back_keeps_the_run_that_it_replaces(sales, tmp_path):
    panel = read_sales(sales)
    for cutoff in (60, 62):
        tracked(panel.until(cutoff), tmp_path)
    first = min(tmp_path.iterdir())
    before = first.read_bytes()
    track_forecast(get_model("croston").fit(panel, 2).predict(panel.until(60)), panel.until(60), tmp_path)
    assert first.read_bytes() != before == (tmp_path / "_replaced" / first.name).read_bytes()


def test_an_override_is_judged_on_the_number_that_was_typed(sales, tmp_path):
    panel = read_sales(sales)
    past, day = panel.until(60), f"{panel.dates[60]:%Y-%m-%d}"
    rows = pd.DataFrame(
        {"store": "1", "item": ["jam", "tea"], "start": day, "set": [33, None], "scale": [None, 20]}
    )
    final = apply_overrides(get_model("smoothing").fit(past, 1).predict(past), past, rows)
    assert any("scales by 20, which is +1,900%" in note for note in final.notes)
    track_forecast(final, past, tmp_path)
    assert tracked(panel, tmp_path).overrides.final_error[0] == pytest.approx(
        abs(33 - panel.sales[0, 60]), abs=1e-3
    )


def test_a_week_that_is_only_partly_in_is_not_scored(sales, tmp_path):
    def cells(last_day):
        record = tracked(read_sales(sales[sales.date <= last_day], freq="W"), tmp_path)
        return record.accuracy.query("forecast == 'final'").cells.tolist()

    assert [cells(day) for day in ("2024-02-25", "2024-02-28", "2024-03-03", "2024-03-06")] == [
        [],
        [],
        [4],
        [4],
    ]


@pytest.mark.parametrize("rows", [{"week": range(1, 31)}, {"date": WEEKS[:30]}])
def test_one_series_with_no_ids(rows, tmp_path):
    panel = read_sales(pd.DataFrame(rows).assign(units=[10, 12] * 15))
    tracked(panel.until(28), tmp_path)
    assert tracked(panel, tmp_path).accuracy.wape[0] == pytest.approx(2 / 22, abs=0.05)


def test_a_store_that_does_not_fit_is_refused(sales, tmp_path):
    panel = read_sales(sales)
    tracked(panel.until(60), tmp_path)
    for other in (
        read_sales(sales, freq="W"),
        read_sales(sales, id="item"),
        replace(panel, target_name="money"),
    ):
        with pytest.raises(InputError, match="another folder"):
            tracked(other, tmp_path)
    [path] = tmp_path.iterdir()
    pq.write_table(pq.read_table(path).replace_schema_metadata({"retail_nbdev": '{"format": 99}'}), path)
    with pytest.raises(InputError, match="Upgrade"):
        tracked(panel, tmp_path)
    path.write_bytes(path.read_bytes()[:99])
    with pytest.raises(InputError, match="damaged"):
        tracked(panel, tmp_path)


@pytest.mark.parametrize("stored", sorted(STORED.glob("*")), ids=lambda path: path.name)
def test_a_stored_track_record_scores_as_it_did(stored, tmp_path):
    shutil.copytree(stored / "store", tmp_path / "store")
    record = tracked(read_sales(stored / "sales.csv"), tmp_path / "store")
    expected = pd.read_csv(stored / "accuracy.csv", parse_dates=["origin"])
    pd.testing.assert_frame_equal(record.accuracy, expected, check_dtype=False)
    assert record.overrides.reason.tolist() == ["Fair"]


def test_the_current_format_is_stored():
    assert (STORED / str(TRACK_FORMAT) / "store").is_dir(), "Run tests/store_formats.py"
