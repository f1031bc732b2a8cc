"""What the planner gets from the cleaning stage: the list of exceptions, the orders, the reasons and the report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import explain, get_model, keep_active, plan_orders, read_sales
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.experiments.study import Study
from retail_nbdev.pipeline import holdout
from retail_nbdev.pipeline.job import run_job
from retail_nbdev.pipeline.request import make_request
from retail_nbdev.planning.decomposition import PARTS
from retail_nbdev.reporting import findings, sections

WEEKS = pd.date_range("2022-01-03", periods=130, freq="7D")
ITEMS = ["bulk", "calm", "gone", "huge", "idle", "main"]
QUICK = ["--model", "moving_average", "--horizon", 8, "--no-report"]
COLUMNS = ["kind", "start", "end", "units", "detail"]


@pytest.fixture
def shop(tmp_path, monkeypatch):
    """Six items that sell 100 a week. Two had a bulk order, and two have not sold for 8 and for 26 weeks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    sold = np.random.default_rng(0).poisson(100, (6, 130))
    sold[0, -2] += 600
    sold[3, -3] += 3000
    sold[2, -8:] = sold[4, -26:] = 0
    rows = pd.DataFrame({"item": np.repeat(ITEMS, 130), "date": np.tile(WEEKS, 6), "units": sold.ravel()})
    rows.to_csv("sales.csv", index=False)
    Path("chain").mkdir()
    for number in range(3):
        rows[260 * number : 260 * (number + 1)].to_parquet(f"chain/{number}.parquet", index=False)
    return rows


def stock(**status):
    rows = pd.DataFrame({"item": ITEMS, "on_hand": 0, "Status": [status.get(item, "") for item in ITEMS]})
    rows.to_csv("stock.csv", index=False)
    return rows


def written(name, folder="forecast"):
    return pd.read_csv(f"{folder}/{name}.csv", index_col="item")


@pytest.mark.parametrize("sales", ["sales.csv", "chain"])
def test_the_list_is_sorted_over_all_series(cli, shop, sales):
    done = cli("forecast", sales, *QUICK)
    found = written("exceptions")
    assert list(found) == COLUMNS and found.units.is_monotonic_decreasing
    assert found.kind.to_dict() == {"huge": "spike", "gone": "ended", "idle": "ended", "bulk": "spike"}
    assert np.allclose(found.units, [3000, 800, 800, 600], rtol=0.1)
    assert found.start["huge"] == f"{WEEKS[-3]:%Y-%m-%d}" and "spike 2, ended 2" in done.stderr


def test_without_cleaning_the_list_is_a_header(cli, shop):
    assert cli("forecast", "sales.csv", "--no-cleaning", *QUICK).returncode == 0
    assert Path("forecast/exceptions.csv").read_text() == ",".join(["item", *COLUMNS]) + "\n"
    assert written("forecast")["mean"]["huge"].mean() > 200
    done = cli("forecast", "sales.csv", "--no-cleaning", "--from-model", "forecast")
    assert done.returncode == 2 and "Leave out --no-cleaning" in done.stderr
    assert make_request(no_cleaning="false", out="out").settings == {}


def test_ids_named_like_its_columns_and_ids_that_look_like_formulas(cli, shop):
    shop.rename(columns={"item": "kind"}).replace("huge", "=a,\nb").assign(kind_="007").to_csv(
        "odd.csv", index=False
    )
    assert cli("forecast", "odd.csv", "--id", "kind,kind_", *QUICK).returncode == 0
    found = pd.read_csv("forecast/exceptions.csv", dtype=str)
    assert list(found) == ["kind__", "kind_", *COLUMNS] and found.iloc[0, :3].tolist() == [
        "'=a,\nb",
        "007",
        "spike",
    ]


def test_a_shorter_horizon_than_the_saved_models(cli, shop):
    ahead = pd.date_range(WEEKS[-1], periods=9, freq="7D")[1:]
    plan = pd.DataFrame(
        {"item": np.repeat(["calm", "main", "next"], 8), "date": np.tile(ahead, 3), "price": 2.0}
    )
    plan.loc[[1, 6, 14], "price"] = 9
    pd.concat([shop.assign(price=2.0 + shop.index % 2), plan]).to_csv("priced.csv", index=False)
    assert cli("forecast", "priced.csv", *QUICK).returncode == 0
    assert (
        cli(
            *"forecast priced.csv --from-model forecast --horizon 4 --no-report --out short".split()
        ).returncode
        == 0
    )
    long, short = written("exceptions"), written("exceptions", "short")
    assert (
        long.kind[["calm", "main", "next"]].tolist() == ["price", "price", "new"]
        and "main" not in short.index
    )
    assert short.end.max() == f"{ahead[3]:%Y-%m-%d}"
    ratio = (short.units / long.units)[["gone", "calm", "huge"]]
    assert np.allclose(ratio, [0.5, 0.5, 1], rtol=0.05)


def test_ended_products_are_not_ordered(cli, shop):
    stock(calm=" ENDED", main="blocked").assign(on_hand=[0, 0, -5, 0, None, 0]).to_csv(
        "stock.csv", index=False
    )
    done = cli("forecast", "sales.csv", "--stock", "stock.csv", *QUICK)
    orders = written("orders")[["safety_stock", "order_up_to", "order"]]
    assert not orders.loc[["calm", "gone", "idle"]].any(axis=None) and orders.notna().all(axis=None)
    assert orders.order[["bulk", "huge", "main"]].between(180, 300).all()
    assert '"blocked" counts as blank' in done.stderr and "order is blank" not in done.stderr


@pytest.mark.parametrize("how", ["sales.csv", "chain", "saved"])
def test_an_active_product_is_out_of_stock_and_not_ended(cli, shop, how):
    stock(gone="Active", idle="active", calm="active")
    flags = [how, *QUICK]
    if how == "saved":
        cli("forecast", "sales.csv", *QUICK, "--out", "first")
        flags = ["sales.csv", "--from-model", "first", "--no-report"]
    assert cli("forecast", *flags, "--stock", "stock.csv").returncode == 0
    assert np.allclose(written("forecast")["mean"][["gone", "idle"]], 100, rtol=0.12)
    assert written("orders").order[["gone", "idle"]].between(190, 300).all()
    found = written("exceptions").query("kind not in ('spike', 'runs_out')").sort_index()
    assert found.kind.to_dict() == {"gone": "stockout", "idle": "stockout"}
    assert found.start.tolist() == [f"{day:%Y-%m-%d}" for day in WEEKS[[-8, -26]]]


def test_half_a_year_out_of_stock_keeps_the_latest_level_and_the_shut_day():
    days = np.arange(800)
    demand = np.where(days < 300, 20, 60) * (days % 7 != 6) * (days < 800 - 182)
    panel = panel_from_array(np.random.default_rng(0).poisson(demand))
    panel = keep_active(panel, panel.keys.assign(on_hand=0, status="active"))
    mean = get_model("smoothing").fit(panel, 7).predict(panel).mean[0]
    assert np.allclose(
        np.sort(mean), [0] + [60] * 6, atol=12
    )  # last year holds the step, and lends a little of it


def test_plan_orders_does_not_order_zero_of_an_active_product(shop, caplog, monkeypatch):
    monkeypatch.setattr("retail_nbdev.runtime.messages.log.propagate", True)
    panel, rows = read_sales(shop), stock(gone="active")
    model = get_model("moving_average").fit(panel, 4)
    orders = plan_orders(model.predict(panel), rows).set_index("item").order
    assert np.isnan(orders["gone"]) and orders["idle"] == 0 and "keep_active" in caplog.text
    assert 190 < plan_orders(model.predict(keep_active(panel, rows)), rows).order[2] < 300


def test_a_spike_stays_out_of_the_level(shop):
    panel = read_sales(shop)
    why = explain(get_model("moving_average").fit(panel, 4), panel).set_index("item")
    assert np.allclose(why.level["huge"], 100, rtol=0.1) and (why.level["gone"] < 15).all()
    assert np.allclose(why[list(PARTS)].sum(axis=1), why["mean"], atol=1e-3)


def test_measured_days_count_once_as_holidays():
    days = pd.date_range("2021-01-04", "2024-11-24")
    is_peak = days.isin(pd.to_datetime(["2021-11-25", "2022-11-24", "2023-11-23"]))  # Thanksgiving
    sold = np.random.default_rng(0).poisson(np.where(is_peak, 300, 100), (4, len(days)))
    rows = pd.DataFrame(
        {"item": np.repeat(list("abcd"), len(days)), "date": np.tile(days, 4), "units": sold.ravel()}
    )
    panel = read_sales(rows, country="US", events=pd.DataFrame({"start": ["2024-11-26"], "kind": "closed"}))
    why = explain(get_model("moving_average").fit(panel, 7), panel).groupby("date")[["mean", *PARTS]].mean()
    assert np.allclose(why.holidays, [0, -100, 0, 200, 0, 0, 0], atol=20) and (why.season.abs() < 15).all()
    assert np.allclose(why[list(PARTS)].sum(axis=1), why["mean"], atol=1e-3)


@pytest.mark.parametrize("no_cleaning", [False, True])
def test_the_backtest_cleans_for_the_model_alone(shop, no_cleaning):
    request = make_request(
        sales="sales.csv", model="smoothing", horizon=1, no_cleaning=no_cleaning, out="out"
    )
    results = holdout.backtests(run_job(request))
    assert results["naive"].forecasts[-1].mean[0, 0] > 600
    assert ("spike" in set(results["smoothing"].forecasts[-1].exceptions().kind)) != no_cleaning


def test_a_studys_baselines_do_not_clean():
    study = Study.__new__(Study)
    study.seed, study.budget, study.device = 0, "quick", "cpu"
    assert [study.model(name).cleaning for name in ("croston", "naive", "smoothing")] == [False, False, None]


def test_the_report_says_each_thing_once(shop, monkeypatch):
    shown, figures = [], []
    monkeypatch.setattr(sections, "display", lambda *blocks: shown.extend(block.data for block in blocks))
    monkeypatch.setattr(sections, "show", lambda figure, alt: figures.append(figure))
    stock(idle="active")
    job = run_job(make_request(sales="sales.csv", stock="stock.csv", model="moving_average", out="out"))
    for section in (sections.stockouts_section, sections.exceptions_section, sections.flags_section):
        section(job)
    page = "".join(shown)
    assert "4 exceptions in 4 series" in page and page.count("<h2>") == 1
    assert findings.second_look(job.panel, job.forecast, None).empty

    charts = {axes.get_title("left"): axes for axes in figures[0].axes}
    assert set(charts) == {"huge: spike", "bulk: spike", "gone: ended", "idle: stockout"}
    recorded, used, _ = (np.nanmax(line.get_ydata()) for line in charts["huge: spike"].lines)
    assert recorded > 3000 and used < 140
