"""report.html, opened from the disk in headless Chromium with the network off."""

from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest

from retail_nbdev.cli import cli as command
from retail_nbdev.pipeline.job import run_job
from retail_nbdev.pipeline.request import make_request
from retail_nbdev.reporting import page_data
from retail_nbdev.reporting.explorer import explorer_html

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("site")]
NAME = "</script><b>"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """The results for 14 items in two stores, with a promotion, a bulk order, a stock file and an override."""
    folder, rng = tmp_path_factory.mktemp("page"), np.random.default_rng(0)
    items = [NAME, "Crème & 100% #1", *(f"Item {number}" for number in range(12))]
    weeks = pd.date_range("2023-01-02", periods=80, freq="7D")
    rows = pd.MultiIndex.from_product([["N", "S"], items, weeks], names=["store", "item", "week"]).to_frame(
        index=False
    )
    rows["promo"] = rows.week.isin(weeks[::9]).astype(int)
    rows["units"] = rng.poisson((20 + rows.index // 80 * 5) * (1 + rows.promo)) + 900 * (rows.index == 70)
    rows.to_csv(folder / "sales.csv", index=False)
    rows[["store", "item"]].drop_duplicates().assign(on_hand=150).to_csv(folder / "stock.csv", index=False)
    (folder / "changes.csv").write_text(f"store,item,start,add,reason\nN,{NAME},2024-07-22,300,<i>Fair</i>\n")
    files = {"--stock": "stock.csv", "--overrides": "changes.csv", "--out": ""}
    flags = [word for flag, name in files.items() for word in (flag, str(folder / name))]
    command(
        ["forecast", str(folder / "sales.csv"), *"--model smoothing --totals store".split(), *flags],
        standalone_mode=False,
    )
    return folder


@pytest.fixture
def open_page(browser):
    """Open a file. No page may fail, or ask for anything else."""
    pages, faults = [], []

    def opened(path, fragment="", **settings):
        pages.append(page := browser.new_page(offline=True, **settings))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on(
            "request",
            lambda request: request.url.startswith((path.as_uri(), "data:")) or faults.append(request),
        )
        page.goto(path.as_uri() + fragment)
        return page

    yield opened
    for page in pages:
        page.close()
    assert not faults


def table(page, name):
    header, *rows = page.evaluate(
        f"[...{name}.rows].map(row => [...row.cells].map(cell => cell.textContent))"
    )
    return pd.DataFrame(rows, columns=header)


def assert_reads(shown, expected):
    np.testing.assert_allclose(shown.str.replace(",", "").astype(float), expected, rtol=5e-4)


def test_a_product_is_found_by_keyboard_and_has_the_numbers_of_the_files(out, open_page):
    page = open_page(out / "report.html")
    page.focus("#search")
    page.keyboard.type("n </SCRIPT")
    page.keyboard.press("Enter")
    page.wait_for_selector("#name:focus")
    assert page.inner_text("#name") == f"N / {NAME}" and page.locator("b, i").count() == 0
    assert "<i>Fair</i>" in page.inner_text("#remarks") and "Spike" in page.inner_text("#remarks")

    forecast, orders = (
        pd.read_csv(out / name).query("store == 'N' and item == @NAME")
        for name in ("forecast.csv", "orders.csv")
    )
    numbers = table(page, "numbers")
    assert numbers.Period.tolist() == forecast.week.tolist()
    for title, name in {
        "Forecast": "mean",
        "Model's own": "model_mean",
        "Low (10%)": "q0.1",
        "High (90%)": "q0.9",
    }.items():
        assert_reads(numbers[title], forecast[name])
    assert_reads(table(page, "series").Order[:1], orders.order)
    assert_reads(numbers.Arrives[1:2], orders.order)
    assert_reads(numbers["Last year"], pd.read_csv(out / "sales.csv").units[28:36])
    assert {"Promotion", "Cleaned to", "Backtest"} <= set(page.locator("#legend span").all_inner_texts())

    page.focus("#chart")
    page.keyboard.press("ArrowRight")
    assert f"2024-07-22: Forecast {numbers.Forecast[1]} " in page.inner_text("#readout")
    page.hover("#chart", position={"x": 300, "y": 100})
    assert "Sold" in page.inner_text("#readout")


def test_sorting_filters_totals_and_links(out, open_page):
    page = open_page(out / "report.html", "#show=" + quote("S / Crème & 100% #1", safe=""))
    assert page.inner_text("#name") == "S / Crème & 100% #1"
    page.get_by_role("button", name="Order").click()
    assert_reads(table(page, "series").Order, pd.read_csv(out / "orders.csv").order.nlargest(10))
    page.select_option("#kind", "spike")
    assert table(page, "series").Series.tolist() == [f"N / {NAME}"]
    page.select_option("#kind", "")
    page.select_option("[data-grouping='0']", label="S")
    page.click("#next")
    assert page.inner_text("#found") == "11 to 14 of 14 series"
    page.get_by_role("link", name="Total of store S").click()
    page.wait_for_selector("#name:has-text('store S')")
    totals = pd.read_csv(out / "totals.csv").query("group == 'S'")
    assert_reads(table(page, "numbers").Forecast, totals["mean"])
    assert_reads(table(page, "numbers")["High (90%)"], totals["q0.9"])
    page.fill("#search", "creme")
    assert page.inner_text("#found") == "1 to 1 of 1 series"


def test_on_a_phone_in_print_and_with_no_scripts(out, open_page):
    page = open_page(out / "report.html", viewport={"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.emulate_media(media="print")
    assert page.is_visible("#chart") and not page.is_visible("#search")
    page = open_page(out / "report.html", java_script_enabled=False)
    assert not page.is_visible("#explorer")
    assert {"What needs attention", "The top sellers", "What to order"} <= set(
        page.locator("h2").all_inner_texts()
    )


def test_a_full_page_keeps_the_largest_and_the_odd(out, monkeypatch, tmp_path):
    monkeypatch.setattr(page_data, "MOST_BYTES", 18_000)
    job = run_job(make_request(sales=out / "sales.csv", model="naive", out=tmp_path))
    with job.writing() as results:
        data = page_data.page_data(job, results, None, job.forecast.total_paths(100))
    names = [item["name"] for item in data["items"] if "groups" in item]
    assert names[:2] == [job.panel.labels[job.forecast.mean.sum(axis=1).argmax()], f"N / {NAME}"]
    assert f"holds {len(names)} of the 28 series: the largest" in explorer_html(job, data)


def test_all_of_walmart_fits(real_data, cli, open_page, tmp_path):
    done = cli("forecast", real_data / "walmart/train.csv.zip", "--model", "moving_average")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "forecast/report.html").stat().st_size < 10_000_000
    page = open_page(tmp_path / "forecast/report.html")
    assert page.inner_text("#found") == "1 to 10 of 3,331 series"
    page.fill("#search", "store 1 dept 5")
    assert page.locator("#series tbody a").first.inner_text() == "Store 1 / Dept 5"
    page.fill("#search", "1 / 5")
    assert page.locator("#series tbody a").first.inner_text() == "Store 1 / Dept 5"
