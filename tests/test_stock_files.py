"""Stock files and deliveries as they come, through the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, get_model, plan_orders, read_sales
from retail_nbdev.planning.stock_headers import find_columns

ITEMS = ["jam", "oats", "rice", "tea"]
WEEKS = pd.date_range("2023-01-02", periods=60, freq="7D")  # the forecast starts on 2024-02-26


def steady_sales(dates=WEEKS):
    return (
        pd.MultiIndex.from_product([ITEMS, dates], names=["item", "date"])
        .to_frame(index=False)
        .assign(units=10)
    )


@pytest.fixture
def order(cli):
    """Order for four items that sell 10 in every period."""
    steady_sales().to_csv("sales.csv", index=False)

    def run(stock, flags="", due=None, sales="sales.csv"):
        Path("stock.csv").write_text(stock)
        if due is not None:
            Path("due.csv").write_text(due)
            flags += " --on-order due.csv"
        return cli("forecast", sales, *f"--model naive --no-report --stock stock.csv {flags}".split())

    return run


def written(name):
    return pd.read_csv(f"forecast/{name}.csv", index_col="item")


@pytest.mark.parametrize(
    ("name", "headers"),
    [
        (
            "on_hand",
            ["Quantity on hand", "QtyOnHand", "SOH", "Current stock", "Stock (units)", "Lagerbestand"],
        ),
        ("on_order", ["Qty on order", "In transit", "Open POs"]),
        ("lead_time", ["lead_time_days", "Supplier Lead Time (weeks)"]),
        ("lead_time_sd", ["lead_time_sd", "Lead time std dev (days)"]),
        ("case_size", ["Case pack", "Units per case", "Order multiple"]),
        ("min_order", ["min_order_qty", "MOQ", "Minimum Order Quantity"]),
        ("max_stock", ["Shelf capacity", "Maximum stock"]),
        ("unit_cost", ["Cost price", "Unit cost (€)", "Cost per item"]),
        (
            None,
            [
                "Stock value",
                "Total cost",
                "Price",
                "Min stock",
                "Safety stock",
                "Weeks of stock",
                "Order qty",
            ],
        ),
    ],
)
def test_the_usual_headers(name, headers):
    assert [next(iter(find_columns([header])), None) for header in headers] == [name] * len(headers)


def test_an_export_is_read_and_every_choice_is_printed(order):
    done = order(
        "SKU,Description,Quantity on hand,Lead time (days),min_order_qty,Service level,Cost price,Vendor,Status\n"
        'jam,Plum jam,5,10,,95,$1.50,"Ames, Ltd",Active\n'
        "oats,Oats,0,7,48,high,$2.00,=Bell,Active\n"
        "rice,Rice,900,7,5 bags,98%,$1.00,Bell,\n"
        "tea,Tea,0,7,,,$3.00,Bell,Discontinued\n"
        "kale,Kale,70,7,,,$1.00,Bell,Active\n"
    )
    orders, found = written("orders"), written("exceptions")
    assert (
        list(orders)
        == "safety_stock order_up_to order arrives stock_out_risk limited_by cost supplier".split()
    )
    assert orders.order.tolist() == [25, 48, 0, 0] and orders.cost.tolist() == [37.5, 96, 0, 0]
    assert orders.limited_by.tolist() == ["service_level", "min_order", "service_level", "ended"]
    assert orders.arrives["jam"] == "2024-03-11" and orders.supplier[:2].tolist() == ["Ames, Ltd", "'=Bell"]
    assert found.kind.to_dict() == {
        "rice": "overstock",
        "kale": "unmatched",
        "jam": "runs_out",
        "oats": "runs_out",
    }
    assert found.units.tolist() == [900 - 260, 70, 15, 10]
    for words in [
        '"SKU" as item',
        '"Quantity on hand" as on_hand',
        'not used: "Description"',
        '"high"',
        '"5 bags"',
    ]:
        assert words in done.stderr


def test_our_own_names_win_and_the_rest_is_named(order):
    done = order("item,Stock,on_hand,shelf_life,Pack\njam,99,5,n.d.,6x330ml\n")
    assert written("orders").order["jam"] == 15 and 'not used: "Stock"' in done.stderr


@pytest.mark.parametrize(("on_hand", "is_advised"), [(0, True), (25, False)])
def test_lost_sales_are_advised_where_they_matter(order, on_hand, is_advised):
    stock = f"item,on_hand\njam,{on_hand}\n"
    assert ("pass --lost-sales" in order(stock, "--lead-time 2").stderr) == is_advised
    assert "pass --lost-sales" not in order(stock, "--lead-time 2 --lost-sales").stderr


def test_stock_that_will_expire(order):
    order("item,on_hand,shelf_life\njam,200,12\ntea,100,12\n", "--horizon 2")
    assert written("exceptions")[["kind", "start", "units"]].to_numpy().tolist() == [
        ["expires", "2024-05-13", 80]
    ]


def test_deliveries_are_placed_in_their_weeks(order):
    due = "Item,Order date,Delivery date,Qty\njam,1.2.2024,17.03.2024,4\njam,1.2.2024,11.03.2024,3\n"
    due += "oats,1.2.2024,18.03.2024,7\nrice,1.2.2024,01.02.2024,25\nkale,1.2.2024,01.03.2024,6\ntea,1.2.2024,01.03.2024,6\n"
    done = order("item,on_hand,on_order\njam,0,0\noats,0,\nrice,0,\n", "--lost-sales --lead-time 2", due)
    assert written("orders").order.fillna(-1).tolist() == [3, 10, 5, -1] and "overdue" in done.stderr
    assert written("exceptions").query("kind == 'unmatched'").units.to_dict() == {"kale": 6}


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (pd.date_range(end="2024-02-23", periods=60, freq="7D"), ("2024-03-08", "2024-03-09")),
        (pd.date_range(end="2024-01-01", periods=30, freq="MS"), ("2024-03-31", "2024-04-01")),
        (np.arange(1, 41), (42, 43)),
    ],
    ids=["weeks dated by their last day", "months", "numbered periods"],
)
def test_deliveries_on_other_calendars_and_in_python(order, dates, days):
    steady_sales(dates).rename(columns={"date": "week" if days[0] == 42 else "date"}).to_csv(
        "sales.csv", index=False
    )
    order(
        "item,on_hand\njam,0\noats,0\n",
        "--lost-sales",
        f"item,date,quantity\njam,{days[0]},4\noats,{days[1]},4\n",
    )
    assert written("orders").order[:2].tolist() == [6, 10]
    panel = read_sales("sales.csv")
    forecast = get_model("naive").fit(panel, 3).predict(panel)
    assert plan_orders(forecast, "stock.csv", on_order="due.csv", lost_sales=True).order[:2].tolist() == [
        6,
        10,
    ]


def test_a_forecast_of_one_period_needs_its_calendar_for_deliveries():
    panel = read_sales(steady_sales())
    forecast, stock = get_model("naive").fit(panel, 1).predict(panel), panel.keys.assign(on_hand=0)
    settings = {"on_order": panel.keys.assign(date="2024-03-01", quantity=4), "lead_time": 0}
    with pytest.raises(InputError, match="calendar="):
        plan_orders(forecast, stock, **settings)
    assert (plan_orders(forecast, stock, calendar=panel.calendar, **settings).order == 6).all()


def test_a_week_with_no_deliveries(order):
    assert order("item,on_hand\njam,5\n", due="item,date,quantity\n").returncode == 0
    assert written("orders").order["jam"] == 15


def test_the_stock_of_rows_that_were_filtered_out_is_no_error(order):
    assert order("item,on_hand\njam,5\noats,1\nrice,1\n", "--id item --where item=jam").returncode == 0


def test_the_spend_limit_and_the_deliveries_span_partitions(order):
    Path("chain").mkdir()
    for item, rows in steady_sales().groupby("item"):
        rows.to_parquet(f"chain/{item}.parquet")
    stock = "item,on_hand,unit_cost\njam,0,4\noats,0,3\nrice,0,2\ntea,0,1\nkale,1,1\n"
    files = []
    for sales in ("chain", "sales.csv"):
        done = order(
            stock, "--id item --lost-sales --spend-limit 35", "item,date,quantity\ntea,2024-03-04,4\n", sales
        )
        assert done.returncode == 0, done.stderr
        assert written("orders").order.tolist() == [0, 3, 10, 6]
        files.append([Path(f"forecast/{name}.csv").read_text() for name in ("orders", "exceptions")])
    assert files[0] == files[1]


STOCK = "item,on_hand\njam,5\n"


@pytest.mark.parametrize(
    ("stock", "flags", "due", "words"),
    [
        ("item,on_hand\nJAM-1,5\nOATS-1,5\ntea,5\n", "", None, ['"JAM-1" in row 2', "2 of its 3 rows"]),
        ("item,Stock value\njam,5\n", "", None, ['needs the columns "on_hand"']),
        ("item,In stock\njam,yes\n", "", None, ['needs the columns "on_hand"']),
        ("item,on_hand,on_order_cases\njam,5,1\n", "", None, ['rename the column "on_order_cases"']),
        ("item,on_hand\njam,lots\n", "", None, ['"lots" in row 2']),
        (STOCK, "--spend-limit 9", None, ["unit_cost", "stock.csv"]),
        ("item,on_hand,unit_cost\njam,5,\ntea,5,1\n", "--spend-limit 9", None, ["unit_cost", '"jam"']),
        (
            "item,on_hand,on_order\njam,5,2\n",
            "",
            "item,date,quantity\njam,2024-03-01,2\n",
            ['"jam"', "twice"],
        ),
        (STOCK, "", "item,quantity\njam,2\n", ['due.csv needs the columns "date"']),
        (STOCK, "", "item,date,quantity\njam,,2\njam,2024-03-01,2\n", ["row 2", "needs a date"]),
        (STOCK, "", "item,date,quantity\njam,2024-03-01,-2\n", ["row 2", "zero or more"]),
        (STOCK, "", "item,date,quantity\nJAM-1,2024-03-01,2\n", ['due.csv: "JAM-1"']),
    ],
)
def test_bad_input(order, stock, flags, due, words):
    done = order(stock, flags, due)
    assert done.returncode == 2 and all(part in done.stderr.splitlines()[-1] for part in words), done.stderr
    assert not Path("forecast/forecast.csv").exists()


@pytest.mark.parametrize("flags", ["--lost-sales", "--on-order due.csv", "--spend-limit 0"])
def test_a_flag_for_orders_needs_a_stock_file(cli, flags):
    assert "Pass --stock" in cli("forecast", "--no-report", *flags.split()).stderr


def test_a_stock_table_of_blanks():
    panel = read_sales(steady_sales())
    forecast = get_model("naive").fit(panel, 2).predict(panel)
    with pytest.raises(InputError, match="only blank rows"):
        plan_orders(forecast, pd.DataFrame({"item": [None, None], "on_hand": np.nan}))
