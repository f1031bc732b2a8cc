"""What names a product in order lines, which lines count, and what stays with its own line."""

import shlex

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, read_sales
from retail_nbdev.data.panel import tidy

GOODS = pd.DataFrame(
    [
        ["Cap", "Small", "C1"],
        ["Cap", "Large", "C2"],
        ["Pen", "Red", "P1"],
        ["Pen", "Green", "P2"],
        ["Map", "Plain", "M1"],
        ["Ink", "Plain", "I1"],
    ],
    columns=["name", "variant", "sku"],
)


@pytest.fixture
def lines():
    rng = np.random.default_rng(3)
    order = np.arange(400) // 2
    return (
        GOODS.iloc[rng.integers(0, len(GOODS), len(order))]
        .reset_index(drop=True)
        .assign(order=order + 700, units=rng.integers(1, 5, len(order)))
        .assign(date=pd.Timestamp("2024-02-01") + pd.to_timedelta(order // 10, unit="D"))
    )


def export(lines, **more):
    return pd.DataFrame(
        {"Order": lines.order, "Date": lines.date, "Item": lines.name, "Qty": lines.units} | more
    )


def totals(panel):
    return tidy(panel).groupby("unique_id").y.sum().to_dict()


def test_unwanted_values_never_bring_cancelled_lines_back(lines):
    status = pd.Series(np.array(["paid", "paid", "refunded", "voided"])[lines.order % 4])
    rows = export(lines, Status=status)
    assert read_sales(rows, where="Status!=refunded").sales.sum() == lines.units[status == "paid"].sum()
    assert read_sales(rows, where="Status=paid,voided").sales.sum() == lines.units[status != "refunded"].sum()
    with pytest.raises(InputError, match="only cancelled rows"):
        read_sales(rows, where="Status!=paid,refunded")


def test_the_hint_brings_back_the_lines_that_any_column_cancels(lines):
    status = np.where(lines.order % 7 == 0, "voided", "paid")
    rows = export(lines, Status=status, **{"Cancelled at": lines.date.where(lines.order % 9 == 0)})
    [hint] = [note for note in read_sales(rows).notes if "To count them" in note]
    words = shlex.split(hint)
    where = [word for flag, word in zip(words, words[1:]) if flag == "--where"]
    assert read_sales(rows, where=where).sales.sum() == lines.units.sum()


@pytest.mark.parametrize("header", ["Price Point Name", "Malli"])
def test_variants_with_no_sku_are_kept_apart(lines, header):
    panel = read_sales(export(lines, SKU="", **{header: lines.variant}))
    assert totals(panel) == lines.groupby(lines.name + " / " + lines.variant).units.sum().to_dict()


def test_a_batch_is_no_variant(lines):
    assert list(read_sales(export(lines, Lot=lines.name + (lines.order // 50).astype(str))).keys) == ["Item"]


def test_the_sku_outlasts_a_new_name_and_the_name_stands_in_for_it(lines):
    name = (lines.name + " " + lines.variant).mask((lines.sku == "M1") & (lines.order > 800), "Atlas")
    rows = export(lines, Item=name, SKU=lines.sku.mask((lines.sku == "I1") | (lines.index % 25 == 0)))
    panel = read_sales(rows)
    assert totals(panel) == lines.groupby(lines.sku.replace("I1", "Ink Plain")).units.sum().to_dict()
    assert totals(read_sales(rows, **panel.pinned)) == totals(panel)


def test_the_variant_stands_in_with_the_name(lines):
    panel = read_sales(export(lines, Variation=lines.variant, SKU=lines.sku.mask(lines.name == "Pen")))
    names = lines.sku.replace({"P1": "Pen - Red", "P2": "Pen - Green"})
    assert totals(panel) == lines.groupby(names).units.sum().to_dict()


def test_a_sku_that_variants_share_does_not_merge_them(lines):
    rows = export(lines, Item=lines.name + " " + lines.variant, SKU=lines.sku.str[0].mask(lines.sku == "I1"))
    assert len(totals(read_sales(rows))) == len(GOODS)


@pytest.mark.parametrize("value", ["SPRING", 1])
def test_a_promotion_stays_with_its_line(lines, value):
    is_used = lines.index % 5 == 0
    panel = read_sales(export(lines, promotion=pd.Series(value, lines.index).where(is_used)))
    n_used = len(lines[is_used].drop_duplicates(["name", "date"]))
    assert (~np.isnan(panel.past["promotion"].dense())).sum() == n_used


def test_a_store_under_an_unknown_header_is_named_with_its_flag(lines):
    rows = export(lines, **{"Myymälä 1": np.where(lines.order % 3, "Oulu", "Pori")})
    [hint] = [note for note in read_sales(rows).notes if 'summed over "Myymälä 1"' in note]
    assert len(totals(read_sales(rows, id=shlex.split(hint)[-1]))) == 2 * lines.name.nunique()


def test_a_repeated_name_refuses_only_a_column_that_is_needed(lines, tmp_path):
    rows = export(lines, a="gift", b=lines.order % 7)
    rows.to_csv(tmp_path / "sales.csv", index=False, header=["Order", "Date", "Item", "Qty", "Note", "Note"])
    assert totals(read_sales(tmp_path / "sales.csv")) == lines.groupby("name").units.sum().to_dict()
    for name in ("Qty", "Item"):
        with pytest.raises(InputError, match=f'repeats "{name}"'):
            read_sales(pd.concat([rows, rows[name]], axis="columns"))


def test_a_repeated_period_is_refused():
    months = ["item", "2024-01", "2024-02", "2024-03", "2024-04", "2024-04"]
    with pytest.raises(InputError, match='repeats "2024-04"'):
        read_sales(pd.DataFrame([["Cap", 3, 1, 4, 1, 5], ["Pen", 9, 2, 6, 5, 3]], columns=months))


def test_a_partial_period_comes_with_its_reason(lines):
    notes = " ".join(read_sales(export(lines), freq="W").notes)
    assert "the file starts after it begins" in notes and "the file stops before it ends" in notes
