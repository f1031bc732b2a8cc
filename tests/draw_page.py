"""Draws the README's picture of report.html anew, from a run on the simulated shop. It needs Chromium."""

import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

from retail_nbdev import simulate_shop
from retail_nbdev.cli import cli

PICTURE = Path(__file__).parents[1] / "nbs/guide/page.png"
FAIR = "store,product,start,end,scale,reason\nStore 2,Water,2025-07-11,2025-07-13,1.6,Town fair\n"


def forecast_into(folder):
    shop = simulate_shop().panel
    days_of_stock = np.random.default_rng(0).uniform(2, 8, shop.n_series)
    on_hand = (shop.sales[:, -28:].mean(axis=1) * days_of_stock).round()
    shop.keys.assign(on_hand=on_hand).to_csv(folder / "stock.csv", index=False)
    (folder / "fair.csv").write_text(FAIR)
    files = ["--stock", folder / "stock.csv", "--overrides", folder / "fair.csv", "--out", folder]
    cli(["forecast", "--budget", "quick", "--lead-time", "3", *map(str, files)], standalone_mode=False)


def picture_of(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 930, "height": 1200})
        page.goto(report.as_uri())
        page.fill("#search", "water")
        page.locator("#series").get_by_text("Store 2 / Water").click()
        page.wait_for_selector("#name:has-text('Water')")
        top, end = (page.locator(part).bounding_box()["y"] for part in ("#explorer h2", "#shelf"))
        area = {"x": 0, "y": top + page.evaluate("scrollY") - 8, "width": 930, "height": end - top + 8}
        return Image.open(io.BytesIO(page.screenshot(full_page=True, clip=area)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        forecast_into(Path(name))
        picture_of(Path(name, "report.html")).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
            PICTURE, optimize=True
        )
