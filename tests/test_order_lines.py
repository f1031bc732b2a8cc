"""Order lines in the layouts of web shops, tills and ledgers: each column gets its role, or the reader asks once."""

import shlex
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, read_sales
from retail_nbdev.data.panel import tidy
from retail_nbdev.reading.partitioned_panel import open_partitioned
from retail_nbdev.runtime.parallel import alone

NAMES = np.array(["Rye Loaf", "Fig Roll", "Cold Brew", "Lemon Tart", "Sea Salt", "Chai Tin", "Corn Bread"])
PRICES = np.array([3.5, 2.25, 4.0, 5.75, 1.2, 9.0, 2.8])
BUYERS = np.array(
    [f"{first} {last}" for first in ("Ada", "Ben", "Cleo", "Dev") for last in ("Quill", "Rook", "Stone")]
)


def planted(seed=0, n_orders=90):
    """The lines of some orders, with all that any layout might write about them."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, n_orders)
    order = np.repeat(np.arange(n_orders), sizes)
    item = np.concatenate([rng.choice(len(NAMES), size, replace=False) for size in sizes])
    minutes = np.sort(rng.integers(0, 25, n_orders) * 1440 + rng.integers(540, 1080, n_orders))
    buyer = rng.integers(0, len(BUYERS), n_orders)[order]
    lines = pd.DataFrame(
        {"order": order + 5001, "product": NAMES[item], "price": PRICES[item], "buyer": BUYERS[buyer]}
    )
    return lines.assign(
        at=pd.Timestamp("2023-05-01") + pd.to_timedelta(minutes[order], unit="min"),
        sku=[f"K-{number}0" for number in item],
        category=np.where(item < 3, "Counter", "Shelf"),
        units=rng.choice([1, 1, 1, 2, 3, 4], len(item)),
        total=lambda lines: (lines.units * lines.price).round(2),
        order_total=lambda lines: lines.groupby("order").total.transform("sum").round(2),
        email=[f"buyer{number}@example.com" for number in buyer],
        phone=5550100200 + buyer * 37,
        town=np.array(["Ayr", "Bath", "Cork"])[buyer % 3],
        store=rng.choice(["Quay", "Mall"], n_orders)[order],
        payment=rng.choice(["Cash", "Card"], n_orders)[order],
        cancelled=order % 11 == 3,
        line=lines.groupby("order").cumcount() + 1,
    )


def later(lines, days):
    return lines["at"] + pd.Timedelta(days=days)


def dollars(amounts):
    return amounts.map("${:.2f}".format)


def first_line_only(lines, columns):
    return {
        name: pd.Series(values, lines.index, object).where(lines.line == 1)
        for name, values in columns.items()
    }


def shopify(lines):
    own = {
        "Financial Status": np.where(lines.cancelled, "refunded", "paid"),
        "Paid at": later(lines, 1),
        "Accepts Marketing": "no",
        "Total": lines.order_total,
        "Discount Amount": 0,
        "Billing Name": lines.buyer,
        "Shipping City": lines.town,
        "Shipping Phone": lines.phone,
        "Cancelled at": later(lines, 2).where(lines.cancelled),
        "Refunded Amount": lines.order_total * lines.cancelled,
        "Location": lines.store,
        "Device ID": lines.order % 3,
        "Id": lines.order + 4_400_000_000_000,
    }
    of_line = {
        "Created at": lines["at"].dt.strftime("%Y-%m-%d %H:%M:%S -0400"),
        "Lineitem quantity": lines.units,
        "Lineitem name": lines["product"],
        "Lineitem price": lines.price,
        "Lineitem compare at price": "",
        "Lineitem sku": lines.sku.where(lines.sku != "K-10"),
        "Lineitem requires shipping": "true",
        "Lineitem fulfillment status": np.where(lines.order % 4, "fulfilled", "pending"),
        "Vendor": lines.category,
    }
    columns = (
        {"Name": "#" + lines.order.astype(str), "Email": lines.email} | first_line_only(lines, own) | of_line
    )
    return columns, lines[~lines.cancelled], ["store", "product"]


def etsy(lines):
    columns = {
        "Sale Date": lines["at"].dt.strftime("%m/%d/%y"),
        "Item Name": lines["product"],
        "Buyer": lines.buyer,
        "Quantity": lines.units,
        "Price": lines.price,
        "Order Sales Tax": 0,
        "Item Total": lines.total,
        "Transaction ID": lines.index + 3_000_000_000,
        "Listing ID": lines.sku.str[2:].astype(int) + 700_000_000,
        "Date Paid": lines["at"].dt.strftime("%m/%d/%Y"),
        "Date Shipped": later(lines, 3).dt.strftime("%m/%d/%Y"),
        "Ship Name": lines.buyer,
        "Ship State": lines.town,
        "Order ID": lines.order,
        "InPerson Location": "",
        "SKU": "",
    }
    return columns, lines, ["product"]


def square(lines):
    lines = lines.assign(units=lines.units.mask(lines.cancelled, -lines.units))
    columns = {
        "Date": lines["at"].dt.date,
        "Time": lines["at"].dt.time,
        "Category": lines.category,
        "Item": lines["product"].replace({"Cold Brew": "Chai Tin"}),  # two variants of one item
        "Qty": lines.units.astype(float),
        "Price Point Name": "Regular",
        "SKU": lines.sku.where(lines.sku != "K-10"),
        "Gross Sales": dollars(lines.units * lines.price),
        "Net Sales": dollars(lines.units * lines.price * 0.9),
        "Transaction ID": lines.order.map(lambda number: f"x{number * 7919 % 10007}Zq"),
        "Device Name": lines.payment,
        "Event Type": np.where(lines.cancelled, "Refund", "Payment"),
        "Location": lines.store,
        "Customer Name": lines.buyer,
        "Unit": "ea",
        "Count": lines.units,
    }
    return columns, lines, ["store", "product"]


def woocommerce(lines):
    columns = {
        "Order Number": lines.order,
        "Order Status": np.where(
            lines.cancelled, np.where(lines.order % 2, "wc-cancelled", "Failed"), "Completed"
        ),
        "Order Date": lines["at"],
        "First Name (Billing)": lines.buyer,
        "Phone (Billing)": lines.phone,
        "Order Total Amount": lines.order_total,
        "SKU": lines.sku,
        "Item #": lines.line,
        "Item Name": lines["product"] + np.where(lines.order > 5050, " (new)", ""),
        "Quantity (- Refund)": lines.units,
        "Item Cost": lines.price,
    }
    return columns, lines[~lines.cancelled], ["product"]


def amazon(lines):
    columns = {
        "amazon-order-id": "111-" + lines.order.astype(str),
        "order-item-id": lines.index + 10**13,
        "purchase-date": lines["at"].dt.strftime("%Y-%m-%dT%H:%M:%S+00:00"),
        "last-updated-date": later(lines, 2),
        "order-status": np.where(lines.cancelled, "Cancelled", "Shipped"),
        "sales-channel": "Web",
        "product-name": lines["product"],
        "sku": lines.sku,
        "item-status": np.where(lines.cancelled, "", "Shipped"),
        "quantity-purchased": lines.units,
        "quantity-shipped": lines.units * (lines.order < 5080),
        "item-price": lines.total,
        "item-tax": (lines.total / 10).round(2),
        "ship-city": lines.town,
    }
    return columns, lines[~lines.cancelled], ["product"]


def settlement(lines):
    sign = np.where(lines.cancelled, -1, 1)
    columns = {
        "date/time": lines["at"],
        "settlement id": 9000 + lines["at"].dt.day // 14,
        "type": np.where(lines.cancelled, "Refund", "Order"),
        "order id": lines.order,
        "sku": lines.sku,
        "description": lines["product"],
        "quantity": lines.units,
        "order city": lines.town,
        "product sales": lines.total * sign,
        "total": (lines.total * 0.85 * sign).round(2),
    }
    return columns, lines.assign(units=lines.units * sign), ["product"]


def ledger(lines):
    orders = lines[lines.line == 1].assign(sku="")
    sales = orders.assign(kind="Sale", units=lines.groupby("order").units.transform("sum"), product="Several")
    payments = orders.assign(kind="Payment", units=np.nan, product=orders.payment)
    rows = pd.concat([sales, lines.assign(kind="Sale Line"), payments]).sort_values("order", kind="stable")
    rows = rows.reset_index(drop=True)
    columns = {
        "Date": rows["at"],
        "Receipt Number": rows.order,
        "Line Type": rows.kind,
        "Customer Name": rows.buyer,
        "Quantity": rows.units,
        "Total": rows.total,
        "Details": rows["product"],
        "Register": rows.payment,
        "Status": np.where(rows.cancelled, "VOIDED", "CLOSED"),
        "Sku": rows.sku,
    }
    return columns, lines[~lines.cancelled], ["product"]


def quickbooks(lines):
    columns = {
        "Type": "Invoice",
        "Date": lines["at"].dt.strftime("%m/%d/%Y"),
        "Num": lines.order,
        "Memo": lines["product"].where(lines.order % 5 > 0),
        "Name": lines.buyer,
        "Item": lines["product"],
        "Qty": lines.units,
        "Sales Price": lines.price,
        "Amount": lines.total,
        "Balance": lines.total.cumsum().round(2),
    }
    return columns, lines, ["product"]


def odoo(lines):
    own = {
        "Order Reference": "S0" + lines.order.astype(str),
        "Order Date": lines["at"],
        "Customer": lines.buyer,
        "Status": np.where(
            lines.cancelled, np.where(lines.order % 2, "Cancelled", "Quotation"), "Sales Order"
        ),
        "Total": lines.order_total,
    }
    of_line = {
        "Order Lines/Product": "[" + lines.sku + "] " + lines["product"],
        "Order Lines/Quantity": lines.units,
        "Order Lines/Delivered Quantity": lines.units * (lines.order < 5080),
        "Order Lines/Unit Price": lines.price,
        "Order Lines/Subtotal": lines.total,
    }
    return first_line_only(lines, own) | of_line, lines[~lines.cancelled], ["product"]


def german_till(lines):
    columns = {
        "Belegnummer": lines.order,
        "Datum": lines["at"].dt.strftime("%d.%m.%Y"),
        "Filiale": lines.store,
        "Kundenname": lines.buyer,
        "Warengruppe": lines.category,
        "Artikelbezeichnung": lines["product"],
        "Menge": lines.units,
        "Einzelpreis": lines.price,
        "Umsatz": lines.total,
        "Storno": np.where(lines.cancelled, "ja", "nein"),
    }
    return columns, lines[~lines.cancelled], ["store", "product"]


def finnish_till(lines):
    columns = {"Kuitti": lines.order, "Pvm": lines["at"], "Maksutapa": lines.payment, "Asiakas": lines.buyer}
    return (
        columns | {"Nimike": lines["product"], "Kpl": lines.units, "revenue": lines.total},
        lines,
        ["product"],
    )


LAYOUTS = [
    shopify,
    etsy,
    square,
    woocommerce,
    amazon,
    settlement,
    ledger,
    quickbooks,
    odoo,
    german_till,
    finnish_till,
]


def history(panel):
    """The days and units of each series, whatever it is called."""
    rows = tidy(panel).query("y != 0")
    return sorted(list(zip(series.ds.dt.day, series.y)) for _, series in rows.groupby("unique_id"))


def truth(lines, ids):
    rows = lines.groupby([*ids, lines["at"].dt.day]).units.sum().reset_index().query("units != 0")
    return sorted(list(zip(series["at"], series.units)) for _, series in rows.groupby(ids))


def all_text(panel):
    return " ".join([*panel.notes, tidy(panel).to_csv(), panel.static.to_csv()])


@pytest.fixture
def save(tmp_path):
    def save_columns(columns):
        pd.DataFrame(columns).to_csv(tmp_path / "sales.csv", index=False)
        return tmp_path / "sales.csv"

    return save_columns


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_export_needs_no_flag_and_keeps_its_buyers_private(save, layout):
    columns, sold, ids = layout(planted())
    panel = read_sales(save(columns))
    assert history(panel) == truth(sold, ids)
    assert not any(
        secret in all_text(panel) for secret in ("Quill", "example.com", "55501", "5.5501", "Cork")
    )
    assert tidy(read_sales(save(columns), **panel.pinned)).equals(tidy(panel))


def scrambled(seed):
    """Order lines with random extra columns and blanks, and headers of which many or all mean nothing."""
    rng = np.random.default_rng(seed)
    lines = planted(seed, n_orders=int(rng.integers(30, 200)))
    needed = {"Created": lines["at"], "Product": lines["product"], "Quantity": lines.units}
    extra = {
        "Order": "#" + lines.order.astype(str),
        "SKU": lines.sku.where(rng.random(len(lines)) > 0.1),
        "Category": lines.category,
        "Customer": lines.buyer,
        "Email": lines.email.where(lines.order % 3 > 0),
        "Phone": lines.phone,
        "Ship City": lines.town,
        "Payment": lines.payment,
        "Shipped": later(lines, 2).where(lines.order % 4 > 0),
        "Weekday": lines["at"].dt.day_name(),
        "Status": np.where(lines.cancelled, "Cancelled", "Done"),
        "Price": lines.price,
        "Notes": "",
    } | first_line_only(lines, {"Order total": lines.order_total})
    columns = (
        needed
        | {"Total": lines.total}
        | {name: values for name, values in extra.items() if rng.random() < 0.6}
    )
    names = rng.permutation(list(columns))
    share_meaningless = rng.choice([0, 0.5, 1])
    headers = [
        f"F{chr(97 + place)}" if rng.random() < share_meaningless else name
        for place, name in enumerate(names)
    ]
    sold = lines[~lines.cancelled] if "Status" in columns else lines
    return {header: columns[name] for header, name in zip(headers, names)}, sold


def test_scrambled_order_lines_are_read_right_or_refused(save):
    n_right = 0
    for seed in range(40):
        columns, sold = scrambled(seed)
        try:
            panel = read_sales(save(columns))
        except InputError as error:
            assert any(flag in str(error) for flag in ("--id", "--time", "--target")), seed
            continue
        assert history(panel) == truth(sold, ["product"]), seed
        assert not any(secret in all_text(panel) for secret in ("Quill", "example.com", "55501")), seed
        n_right += 1
    assert n_right >= 36


def simple(lines, **more):
    return pd.DataFrame(
        {"date": lines["at"].dt.normalize(), "item": lines["product"], "units": lines.units} | more
    )


def test_a_code_and_its_description_are_one_key():
    lines = planted()
    described = lines["product"].mask(lines.index % 9 == 0).mask(lines.index == 5, "damaged")
    panel = read_sales(
        simple(lines, StockCode=lines.sku, Country=lines.town, Description=described).drop(columns="item")
    )
    assert list(panel.keys) == ["StockCode"] and panel.static.Description.tolist() == NAMES.tolist()


def test_a_store_is_not_split_by_its_blank_coordinates(sales):
    places = sales.store.map({"1": "51.5 0.1", "2": "53.4 2.2"}).mask(sales.index % 70 < 20)
    panel = read_sales(sales.assign(store_location=places))
    assert list(panel.keys) == ["store", "item"] and list(panel.static) == ["store_location"]


def test_a_variant_is_a_product_together_with_its_name():
    lines = planted()
    sizes = lines["product"].map(dict(zip(NAMES, "SMLSMLX")))
    columns = {
        "Product title": lines.category,
        "Product variant": sizes,
        "Invoice and item": lines.index + 1000,
    }
    rows = simple(lines, **columns, **{"Shipping location": lines.town}).drop(columns="item")
    assert history(read_sales(rows)) == truth(lines, ["product"])


def test_a_product_line_is_a_product():
    lines = planted()
    rows = simple(lines, Branch=lines.store).rename(columns={"item": "Product line"})
    assert history(read_sales(rows)) == truth(lines, ["store", "product"])


def test_a_column_that_tells_a_few_lines_apart_by_luck_names_no_series():
    lines = planted(n_orders=20).assign(day=lambda lines: lines["at"].dt.day)
    lines = lines.drop_duplicates(["day", "product", "town"])
    assert lines.duplicated(["day", "product"]).any()
    assert list(read_sales(simple(lines, Ort=lines.town), freq="D").keys) == ["item"]


def test_a_table_of_periods_keeps_its_regions_and_its_cancelled_match(sales):
    rows = sales.rename(columns={"store": "country"}).assign(
        event=np.where(sales.date.dt.day == 9, "Cancelled", "")
    )
    panel = read_sales(rows)
    assert list(panel.keys) == ["country", "item"] and panel.sales.sum() == sales.units.sum()


def test_units_are_what_makes_the_revenue_and_not_the_value_of_the_stock(sales):
    rows = sales.rename(columns={"units": "Kpl"}).assign(price=2.5 + sales.index % 3)
    assert read_sales(rows.assign(revenue=rows.Kpl * rows.price)).target_name == "Kpl"
    rows = rows.rename(columns={"Kpl": "sales"}).assign(
        Lager=rows.index + 2, Wert=(rows.index + 2) * rows.price
    )
    assert read_sales(rows).target_name == "sales"


def test_a_column_that_is_not_needed_refuses_nothing(sales):
    rows = sales.assign(visitors=sales.index.astype(str).where(sales.index != 7, "C7"))
    assert any('left out the column "visitors"' in note for note in read_sales(rows).notes)
    with pytest.raises(InputError, match='"visitors" holds "C7"'):
        read_sales(rows, known="visitors")


def test_a_planned_column_of_order_lines_is_kept():
    rows = simple(planted(), display=planted().payment)
    plan = pd.DataFrame({"date": ["2023-05-27"], "item": "Rye Loaf", "display": "Cash"})
    assert "display" not in read_sales(rows).past
    assert not np.isnan(read_sales(rows, future=plan).known["display"].dense()[:, :20]).all()


def test_prices_are_weighted_by_units():
    rows = pd.DataFrame(
        {"date": np.repeat(pd.date_range("2024-01-01", periods=3), 3), "price": [1.0, 5.0, 9.0] * 3}
    )
    panel = read_sales(rows.assign(units=[3, 1, -1, 1, 3, 0, 0, 0, 0]))
    assert panel.past["price"].dense().tolist() == [[2, 4, 5]]


def test_a_line_total_that_is_called_a_price_is_divided(save):
    panel = read_sales(save(amazon(planted())[0]))
    np.testing.assert_allclose(tidy(panel).groupby("unique_id")["item-price"].max(), PRICES, rtol=1e-6)


def test_where_filters_and_brings_cancelled_lines_back(save):
    lines = planted()
    path = save(shopify(lines)[0])
    notes = " ".join(read_sales(path).notes)
    assert f"Left out {lines.cancelled.sum()} rows of cancelled" in notes and '"Cancelled at=*"' in notes
    assert tidy(read_sales(path, where="Cancelled at=*")).y.sum() == lines.units.sum()
    chosen = lines[~lines.cancelled & (lines.store == "Quay") & ~lines["product"].isin(NAMES[:2])]
    panel = read_sales(path, where=["location=quay", "Lineitem name!=Rye Loaf,Fig Roll"])
    assert history(panel) == truth(chosen, ["product"])


@pytest.mark.parametrize(
    ("where", "message"),
    [("item", "no condition"), ("colour=red", "no column"), ("item=oats", 'leaves no row.*"jam", "tea"')],
)
def test_a_bad_condition_is_refused(sales, where, message):
    with pytest.raises(InputError, match=message):
        read_sales(sales, where=where)


def test_a_void_that_reverses_a_sale_is_netted():
    rows = simple(planted(), Status="Sale")
    voids = rows[:9].assign(Status="Void", units=-rows.units[:9])
    assert tidy(read_sales(pd.concat([rows, voids]))).y.sum() == rows.units[9:].sum()


def test_where_may_leave_out_whole_partitions(tmp_path):
    lines = planted()
    simple(lines, store=lines.store, buyer=lines.buyer).to_parquet(tmp_path, partition_cols=["store"])
    with alone():
        catalogue = open_partitioned(tmp_path, {"where": ["store=Quay", "item!=Sea Salt"]})
    chosen = lines[(lines.store == "Quay") & (lines["product"] != "Sea Salt")]
    assert catalogue.n_series == 6 and history(catalogue.panel(0)) == truth(chosen, ["product"])


def test_all_questions_come_at_once_with_a_command_that_answers_them(cli, save):
    lines = planted().query("at < '2023-05-13'")
    columns = {"date": lines["at"].dt.strftime("%d/%m/%Y"), "Ware": lines["product"], "Ort": lines.town}
    save(columns | {"Gross sales": lines.total + 0.01, "Net sales": (lines.total * 0.9).round(2)})
    asked = cli("forecast", "sales.csv", "--model", "naive", "--no-report")
    assert asked.returncode == 2 and all(
        flag in asked.stderr for flag in ("--target", "--date-format", "--id")
    )
    assert f"--id Ware: 7 series, total {(lines.total + 0.01).sum():,.2f}" in asked.stderr
    _, *pasted = shlex.split(asked.stderr.splitlines()[-1])
    assert pasted[:5] == ["forecast", "sales.csv", "--model", "naive", "--no-report"]

    pd.DataFrame({"Ware": NAMES, "on_hand": 0}).to_csv(save({}).with_name("stock.csv"), index=False)
    save(columns | {"Gross sales": dollars(lines.total)})
    ordered = cli(*pasted, "--stock", "stock.csv")
    assert ordered.returncode == 0 and "the orders are in money" in ordered.stderr


def test_inspect_ends_with_the_command_that_pins_the_reading(cli, save):
    save(quickbooks(planted())[0])
    last_line = cli("inspect", "sales.csv", "--where", "Item!=Sea Salt").stdout.splitlines()[-1]
    flags = "--id Item --time Date --date-format %m/%d/%Y --target Qty --freq D --where 'Item!=Sea Salt'"
    assert last_line.strip() == f"retail-nbdev forecast sales.csv {flags}"


def test_rows_can_be_counted_beside_a_quantity():
    assert tidy(read_sales(simple(planted()), target="rows")).y.sum() == len(planted())


def test_running_out_of_memory_is_a_refusal(sales, monkeypatch):
    monkeypatch.setattr(
        import_module("retail_nbdev.reading.assembly"), "fill_gaps", lambda *_: np.empty(2**58)
    )
    with pytest.raises(InputError, match="not enough memory.*--freq"):
        read_sales(sales)
