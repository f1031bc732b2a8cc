"""Small files with the traits of real exports: order lines, till lines, wide tables and workbooks."""

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, get_model, read_sales
from retail_nbdev.data.panel import tidy


@pytest.fixture
def read(tmp_path):
    def read_lines(lines, encoding="utf-8", **flags):
        (tmp_path / "sales.csv").write_bytes("\r\n".join(lines).encode(encoding))
        return read_sales(tmp_path / "sales.csv", **flags)

    return read_lines


def totals(panel):
    return tidy(panel).groupby("unique_id").y.sum().astype(float).round(2).to_dict()


def test_order_lines_in_a_european_export(read):
    days = pd.date_range("2023-01-01", "2023-03-31", freq="D")
    lines = [
        f"A-{n};{day:%d.%m.%Y};Müller;{kind};2,50;0,2"
        for n, day in enumerate(days)
        for kind in ("Stühle", "Tische")
    ]
    header = "Order ID;Order Date;Customer;Sub-Category;Sales;Discount"
    panel = read([header, *lines], "cp1252", id="Sub-Category", target="Sales", freq="M")
    assert panel.names.tolist() == ["Stühle", "Tische"] and panel.sales[0].tolist() == [77.5, 70, 77.5]


def test_titles_currency_and_two_digit_years(read):
    top = ["\ufeff,,,,", ",Sales database,,,", ",,,,", ",Retailer,Invoice Date,Units Sold,Total Sales"]
    lines = [f',Mart,1/{day}/20,"1,200","$600,000 "' for day in range(1, 21)]
    assert totals(read(top + lines, target="Units Sold")) == {"all": 24_000}
    assert totals(read(top + lines, target="Total Sales")) == {"all": 12_000_000}


def test_basket_lines_with_no_quantity_are_counted(read):
    lines = [
        f"{1000 + (day * 7 + n) % 9},{day:02}-01-2015,{item}"
        for day in range(20, 0, -1)
        for n, item in enumerate(["milk", "milk", "yogurt"])
    ]
    assert totals(read(["Member_number,Date,itemDescription", *lines])) == {"milk": 40, "yogurt": 20}


def test_till_lines_with_no_header(read):
    sold = [
        (day, hour, item)
        for day in range(1, 15)
        for hour, item in ((9, "Coffee"), (11, "NONE"), (16, "Coffee"))
    ]
    lines = [
        f"2016-11-{day:02},{hour:02}:58:11,{number},{item}"
        for number, (day, hour, item) in enumerate(sold, 1)
    ]
    assert totals(read(lines)) == {"Coffee": 28, "NONE": 14}


def test_products_across_with_their_promotions(read):
    lines = [f"2014-01-{day:02},{day},7,{day % 2},0" for day in range(1, 11)]
    panel = read(["DATE,QTY_B1_1,QTY_B1_2,PROMO_B1_1,PROMO_B1_2", *lines])
    assert totals(panel) == {"B1_1": 55, "B1_2": 70} and panel.past["PROMO"].dense()[0, :3].tolist() == [
        1,
        0,
        1,
    ]


def test_numbered_periods_across(read):
    lines = [
        "id," + ",".join(f"d_{n}" for n in range(1, 9)),
        "a," + ",".join("12345678"),
        "b," + ",".join("11111111"),
    ]
    panel = read(lines)
    assert totals(panel) == {"a": 36, "b": 8}
    assert get_model("naive").fit(panel, 2).predict(panel).periods.tolist() == [9, 10]
    assert read(lines, start="2011-01-29").dates[-1] == pd.Timestamp("2011-02-05")


def test_summary_columns_are_not_weeks(read):
    lines = [
        "Product_Code,W0,W1,W2,W3,W4,MIN,SUM,MAX,Avg,",
        "P1,1,2,3,4,5,1,15,5,3,",
        "P2,2,2,2,2,2,2,10,2,2,",
    ]
    assert read(lines).sales.tolist() == [[1, 2, 3, 4, 5], [2] * 5]


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("week,sales", lambda n: f"2021-W{n + 1:02},5", "2021-01-04"),
        ("Year,Month,Sales", lambda n: f"2021,{n + 1},5", "2021-01-01"),
        ("Jahr;Monat;Umsatz", lambda n: f"2021;{['Januar', 'Februar', 'März', 'April'][n]};5", "2021-01-01"),
        ("month,sales", lambda n: f"{['Jan', 'Feb', 'Mar', 'Apr'][n]}-21,5", "2021-01-01"),
    ],
)
def test_weeks_and_months_by_name(read, header, row, first):
    panel = read([header, *map(row, range(4))])
    assert panel.sales.tolist() == [[5] * 4] and panel.dates[0] == pd.Timestamp(first)


def test_a_workbook_with_several_sheets(sales, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame({"Region": ["North"], "Manager": ["none"]}).to_excel(
            book, sheet_name="People", index=False
        )
        sales.to_excel(book, sheet_name="Orders", index=False, startrow=2)
    assert totals(read_sales(tmp_path / "book.xlsx")) == totals(read_sales(sales))
    with pytest.raises(InputError, match='"People", "Orders"|People, Orders'):
        read_sales(tmp_path / "book.xlsx", sheet="Sales")


def test_a_sheet_for_each_year_is_not_read_in_part(sales, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as book:
        for year in (2023, 2024):
            sales.assign(date=sales.date - pd.DateOffset(years=2024 - year)).to_excel(
                book, sheet_name=str(year), index=False
            )
    with pytest.raises(InputError, match="--sheet"):
        read_sales(tmp_path / "book.xlsx")


@pytest.mark.parametrize(("last", "is_partial"), [("2024-03-06", True), ("2024-03-09", False)])
def test_a_week_that_is_partly_covered_is_kept_out_of_training(sales, last, is_partial):
    six_days_a_week = sales[(sales.date <= last) & (sales.date.dt.day_of_week < 6)]
    panel = read_sales(six_days_a_week, freq="W")
    assert panel.observed[:, -1].any() != is_partial and tidy(panel).y.sum() == six_days_a_week.units.sum()
    assert np.allclose(get_model("naive").fit(panel, 1).predict(panel).mean, 120, rtol=0.25)


@pytest.mark.parametrize(
    ("name", "flags", "series", "total"),
    [
        (
            "superstore_semicolon.csv",
            {"id": "Sub-Category", "time": "Order Date", "target": "Sales", "freq": "M"},
            17,
            2_297_200.86,
        ),
        (
            "superstore.xls",
            {"id": "Sub-Category", "time": "Order Date", "target": "Sales", "freq": "M"},
            17,
            2_297_200.86,
        ),
        ("adidas_title_rows_currency.csv", {"id": "Retailer,Product", "target": "Units Sold"}, 36, 2_478_861),
        (
            "adidas_title_rows_currency.csv",
            {"id": "Retailer,Product", "target": "Total Sales"},
            36,
            899_902_125,
        ),
        ("groceries_dayfirst.csv", {}, 168, 38_574),
        ("breadbasket_transactions.csv", {}, 95, 21_293),
        ("pasta_wide.csv", {}, 118, 800_012),
        ("m5_wide.csv", {}, 149, 77_541),
        ("uci_weekly_wide.csv", {}, 811, 375_287),
        ("future_sales_daily_part.csv.zip", {"freq": "M"}, 4440, 504_764),
    ],
)
def test_real_exports(real_data, name, flags, series, total):
    if not (path := real_data / "exports" / name).exists():
        pytest.skip(f"needs exports/{name} in RETAIL_DATA")
    panel = read_sales(path, **flags)
    assert panel.n_series == series and tidy(panel).y.astype(float).sum() == pytest.approx(total, rel=1e-7)
