"""The same sales, saved in the ways that people save them, read back equal; damaged bytes get a message."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from retail_nbdev import InputError, read_sales
from retail_nbdev.data.panel import tidy

DATES = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%m/%d/%y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%d %B %Y",
    "%Y%m%d",
    "%Y-%m-%d 00:00:00",
    "%Y-%m-%dT23:30:00-05:00",
    "serial",
]
NUMBERS = {
    "plain": lambda v: f"{v:.2f}",
    "decimal comma": lambda v: f"{v:.2f}".replace(".", ","),
    "thousands": lambda v: f"{v:,.2f}",
    "German": lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")) + " €",
    "French": lambda v: f"{v:,.2f}".translate(str.maketrans(",.", "\xa0,")),
    "accounting": lambda v: f"${v:,.2f} " if v >= 0 else f"(${-v:,.2f})",
}
HEADERS = [
    ["item", "date", "sales"],
    [" Product ", "DATE", "Units Sold"],
    ["Artikel", "Datum", "Menge"],
    ["Produit", "Date", "Quantité"],
    None,
]
NAMES = ["tea", "Crème brûlée", 'pipe 1/2"', "salt, coarse", "a;b", "x|y", "NA", "007", "two\nlines"]


def random_sales(seed, step):
    rng = np.random.default_rng(seed)
    items = sorted(["jam", "oats", "rye", *rng.choice(NAMES, rng.integers(0, 3), replace=False)])
    dates = pd.date_range(
        pd.Timestamp("2019-01-01") + pd.Timedelta(days=rng.integers(999)),
        periods=rng.integers(6, 30),
        freq=step,
    )
    rows = pd.MultiIndex.from_product([items, dates]).to_frame(index=False, name=["unique_id", "ds"])
    return rows.assign(y=(rng.lognormal(6, 1.5, len(rows)) * rng.choice([1] * 19 + [-1], len(rows))).round(2))


def cells_of(rows, layout, header, dates, number, extras):
    days = (
        (rows.ds - pd.Timestamp("1899-12-30")).dt.days.astype(str)
        if dates == "serial"
        else rows.ds.dt.strftime(dates)
    )
    written = pd.DataFrame({"item": rows.unique_id, "date": days, "sales": rows.y.map(number)})
    if layout == "long":
        body, total = written.sample(frac=1, random_state=0).to_numpy().tolist(), [number(rows.y.sum())]
    else:
        down, across = ("item", "date") if layout == "periods across" else ("date", "item")
        wide = written.set_index([down, across]).sales.unstack()
        wide = wide.loc[written[down].unique(), written[across].unique()].rename_axis(down)
        sums = rows.y.groupby(written[across], sort=False).sum()
        body, total = wide.reset_index().to_numpy().tolist(), sums.map(number).tolist()
        header = [header[down == "date"], *wide.columns]
    width = len(body[0])
    top = [["Sales report"] + [""] * (width - 1), [""] * width] * ("title" in extras) + [header] * bool(
        header
    )
    body[2:2] = [[""] * width] * ("blank row" in extras)
    foot = [["Total"] + [""] * (width - 1 - len(total)) + total] * ("total" in extras)
    return [[""] * ("blank column" in extras) + row for row in top + body + foot]


def saved(cells, kind, separator, line_end, encoding):
    if kind == "xlsx":
        pd.DataFrame(cells).to_excel(book := io.BytesIO(), header=False, index=False, engine="xlsxwriter")
        return book.getvalue()
    text = io.StringIO(f"sep={separator}{line_end}" * (kind == "sep line"), newline="")
    text.seek(0, io.SEEK_END)
    quoting = csv.QUOTE_ALL if any("\n" in cell for row in cells for cell in row) else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting).writerows(cells)
    data = text.getvalue().encode(encoding)
    if kind == "zip":
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("sales.csv", data)
        return packed.getvalue()
    return gzip.compress(data) if kind == "gzip" else data


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10_000),
    step=st.sampled_from(["D", "W-MON", "W-FRI", "MS", "ME"]),
    layout=st.sampled_from(["long", "long", "periods across", "products across"]),
    header=st.sampled_from(HEADERS),
    dates=st.sampled_from(DATES),
    number=st.sampled_from(list(NUMBERS)),
    extras=st.sets(st.sampled_from(["title", "blank row", "blank column", "total"])),
    kind=st.sampled_from(["text", "text", "sep line", "gzip", "zip", "xlsx"]),
    separator=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_mix_of_forms_reads_back_equal(
    tmp_path_factory, seed, step, layout, header, dates, number, extras, kind, separator, line_end, encoding
):
    rows, path = random_sales(seed, step), tmp_path_factory.mktemp("form") / "sales"
    header = header or (HEADERS[0] if layout != "long" or dates == "serial" else None)
    path.write_bytes(
        saved(
            cells_of(rows, layout, header, dates, NUMBERS[number], extras),
            kind,
            separator,
            line_end,
            encoding,
        )
    )
    try:
        panel = read_sales(path)
    except InputError as error:
        assert "day-first or month-first" in str(error) and rows.ds.dt.day.max() <= 12, error
        panel = read_sales(path, date_format=dates)
    if layout == "products across":  # a header is read as one line
        rows["unique_id"] = rows.unique_id.str.replace("\n", " ")
    back = tidy(panel).sort_values(["unique_id", "ds"])
    assert back[["unique_id", "ds"]].to_numpy().tolist() == rows[["unique_id", "ds"]].to_numpy().tolist()
    np.testing.assert_allclose(back.y, rows.y, rtol=1e-6)


@pytest.mark.parametrize("kind", ["text", "gzip", "zip", "xlsx", "parquet"])
def test_damaged_bytes_are_read_or_refused_with_a_message(tmp_path, kind):
    rows, rng, refused = random_sales(1, "D"), np.random.default_rng(0), 0
    cells = cells_of(rows, "long", HEADERS[0], "%d.%m.%Y", NUMBERS["German"], {"title"})
    whole = rows.to_parquet() if kind == "parquet" else saved(cells, kind, ";", "\n", "utf-8")
    for _ in range(60):
        start, length = rng.integers(len(whole)), rng.choice([1, 1, 4, 50])
        middle = [rng.bytes(length), b"", bytes(length), b'"'][rng.integers(4)]
        (tmp_path / "sales").write_bytes(
            whole[:start] + middle + whole[start + length :] * (rng.random() < 0.8)
        )
        try:
            assert np.isfinite(read_sales(tmp_path / "sales").sales).all()
        except InputError as error:
            refused += 1
            assert str(error).startswith("sales") and len(str(error)) < 500
    assert refused > 10
