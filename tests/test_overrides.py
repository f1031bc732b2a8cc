"""Overrides: how they are read, what they do to a forecast, and that partitions share them out as one file does."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, apply_overrides, explain, get_model, plan_orders, read_sales
from retail_nbdev.data.panel import panel_from_array

KEYS = pd.DataFrame({"store": ["N", "N", "S", "S"], "item": ["007", "NA", "007", "NA"]})


def fitted(freq="D", start="2024-01-01", rates=(30, 10, 5, 0)):
    sales = np.random.default_rng(0).poisson(np.array(rates)[:, None], (4, 60))
    panel = replace(panel_from_array(sales, freq, start), keys=KEYS)
    return panel, get_model("moving_average").fit(panel, 4).predict(panel)


PANEL, FORECAST = fitted()  # from 1 March 2024


def applied(text, tmp_path, panel=PANEL, forecast=FORECAST):
    (tmp_path / "changes.csv").write_text(text.replace("|", "\n"))
    return apply_overrides(forecast, panel, tmp_path / "changes.csv")


def changed(final):
    return np.argwhere(final.mean != final.model.mean).tolist()


@pytest.mark.parametrize(
    ("way", "amount"), [("set", 90), ("set", 0), ("scale", 1.5), ("add", 7), ("add", -999)]
)
def test_a_group_shares_its_change_in_proportion(way, amount, tmp_path):
    final = applied(f"store,start,end,{way}|N,2024-03-02,2024-03-03,{amount}", tmp_path)
    before = FORECAST.mean[:2, 1:3]
    total = {"set": amount, "scale": amount * before.sum(0), "add": (before.sum(0) + amount).clip(0)}[way]
    np.testing.assert_allclose(final.mean[:2, 1:3], total * before / before.sum(0), rtol=1e-6)
    assert changed(final) == [[0, 1], [0, 2], [1, 1], [1, 2]]
    np.testing.assert_allclose(final.paths(2000).mean(0), final.mean, rtol=0.05, atol=0.3)
    quantiles = final.to_frame().filter(like="q0.").to_numpy()
    assert (quantiles % 1 == 0).all() and (np.diff(quantiles) >= 0).all()
    assert final.select([1]).first_steps(2).to_frame().iloc[:, -1].tolist() == FORECAST.mean[1, :2].tolist()


def test_an_ended_product_is_ordered_only_if_it_is_given_demand(tmp_path):
    sales = np.random.default_rng(0).poisson(30, (4, 200))
    sales[3, -70:] = 0
    panel = replace(panel_from_array(sales, start="2023-08-14"), keys=KEYS)
    forecast = get_model("moving_average").fit(panel, 4).predict(panel)

    def order(row):
        final = applied(f"store,item,start,set|{row}", tmp_path, panel, forecast)
        return plan_orders(final, KEYS.assign(on_hand=0)).order[3], "ended" in set(final.exceptions().kind)

    assert order("S,,2024-03-01,500") == (0, True)
    units, has_ended = order("S,NA,2024-03-01,50")
    assert 60 < units < 100 and not has_ended


def test_a_group_with_no_forecast_gets_equal_shares_and_scale_says_that_it_did_nothing(tmp_path):
    panel, forecast = fitted(rates=(5, 5, 0, 0))
    final = applied("store,start,add,scale|S,2024-03-01,30,|S,2024-03-02,,2", tmp_path, panel, forecast)
    assert final.mean[2:, :2].tolist() == [[15, 0], [15, 0]] and "No change from row 3" in final.notes[-1]


@pytest.mark.parametrize(
    ("freq", "start", "dates", "steps", "note"),
    [
        ("W", "2023-01-02", "2024-03-04,2024-03-17", [1, 2], None),
        ("W", "2023-01-02", "2024-03-09,", [1], "inside a week"),
        ("W", "2023-01-06", "2024-03-08,2024-03-15", [1, 2], None),  # dated by their last day, a Friday
        ("W", "2023-01-06", "2024-03-05,", [1], "inside a week"),
        ("M", "2019-01-01", "2024-02,", [1], None),
        ("M", "2019-01-01", "2024-02-14,2024-03-02", [1, 2], "inside a month"),
        ("D", "2024-01-01", "2024-02-20,2024-03-01", [0], "partly in the past"),
        ("D", "2024-01-01", "2024-02-20,", [], "in the past"),
        ("D", "2024-01-01", "2024-04-20,", [], "not applied yet"),
        ("D", "2024-01-01", "45353,45354", [1, 2], None),  # Excel's serials
    ],
)
def test_dates(freq, start, dates, steps, note, tmp_path):
    final = applied(f"store,item,start,end,add|n,7,{dates},5", tmp_path, *fitted(freq, start))
    assert changed(final) == [[0, step] for step in steps]
    remarks = " ".join(text for text in final.notes if "changes.csv, row 2" in text)
    assert note in remarks if note else not remarks


def test_a_semicolon_file_takes_the_order_of_the_sales_dates(tmp_path):
    panel = replace(PANEL, pinned={"date_format": "%d/%m/%Y"})
    final = applied("Item;Start;End;Scale|NA;02.03.2024;2024-03-02;1,5", tmp_path, panel)
    assert changed(final) == [[1, 1]] and final.mean[1, 1] == pytest.approx(1.5 * FORECAST.mean[1, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,start,add|jam,2024-03-01,1|007,2024-03-01,1|tea,2024-03-02,1", "matches rows 2, 4"),
        (
            "store,item,start,add|N,,2024-03-01,1|S,,2024-03-01,1|,NA,2024-03-01,1",
            "rows 2 and 4, rows 3 and 4 clash",
        ),
        ("start,set,add|2024-03-01,1,1|2024-03-02,,", "rows 2, 3 must have a number in exactly one"),
        ("shop,start,add|N,2024-03-01,1", 'column "shop"'),
        ("store,start,add|N,,1", "row 2, and needs the first day"),
        ("start,end,add|2024-03-02,2024-03-01,1", "before its start"),
        ("start,scale|2024-03-01,-1", "zero or more"),
        ("start,add|2024-03-01,10%", "scale by 1.2"),
        ("start,scale|2024-03-01,+20%", "scale by 1.2"),
        ("start,set|2024-03-01,lots", "not a number"),
    ],
)
def test_bad_rows_are_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        applied(text, tmp_path)


def test_numbered_periods_and_no_ids():
    panel = read_sales(pd.DataFrame({"week": range(1, 31), "units": 5 + np.arange(30) % 3}))
    forecast = get_model("naive").fit(panel, 3).predict(panel)
    assert apply_overrides(forecast, panel, pd.DataFrame({"start": [32], "set": 9})).mean.tolist() == [
        [7, 9, 7]
    ]


@pytest.mark.parametrize("name", ["kind", "start", "set", "reason", "mean", "level", "model_mean"])
def test_an_id_with_the_name_of_a_column(name, tmp_path):
    panel = replace(PANEL, keys=KEYS.rename(columns={"store": name}))
    model = get_model("naive").fit(panel, 4)
    forecast = model.predict(panel)
    header = f"{name}_" if name in ("start", "set", "reason") else name
    final = applied(f"{header},start,add|N,2024-03-01,8", tmp_path, panel, forecast)
    assert changed(final) == [[0, 0], [1, 0]] and final.exceptions().columns.is_unique
    for rows in (final.to_frame(), explain(model, panel)):
        assert rows.columns.is_unique and set(rows.iloc[:, 0]) == {"N", "S"}
    if header != name:
        with pytest.raises(InputError, match=f'Add a column "{header}"'):
            applied("start,add,reason|2024-03-01,8,N", tmp_path, panel, forecast)


def test_partitions_share_out_and_track_as_one_file_does(cli, sales, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr("retail_nbdev.reading.partitioned_panel.SAMPLE_CELLS", 1)
    Path("chain").mkdir()
    Path("changes.csv").write_text(
        "store,item,start,set,add\n,tea,2024-03-08,300,\n2,jam,2024-03-09,,9\n,,2024-03-12,,50\n"
    )
    sales[["store", "item"]].drop_duplicates().assign(on_hand=3).to_csv("stock.csv", index=False)
    flags = (
        "--id store,item --model croston --horizon 4 --no-report --overrides changes.csv --why --totals item"
    )
    for last_day in ("2024-03-07", "2024-03-10"):
        known = sales[sales.date <= last_day]
        known.to_parquet("one.parquet")
        for store, rows in known.groupby("store"):
            rows.to_parquet(f"chain/{store}.parquet")
        for source in ("one.parquet", "chain"):
            files = ["--stock", "stock.csv", "--track", f"{source}.track", "--out", f"{source}.out"]
            done = cli("forecast", source, *flags.split(), *files)
            assert done.returncode == 0, done.stderr
        one, chain = (pd.read_csv(f"{source}.out/forecast.csv") for source in ("one.parquet", "chain"))
        pd.testing.assert_frame_equal(one[["mean", "model_mean"]], chain[["mean", "model_mean"]], rtol=1e-5)

    assert (chain["mean"] - chain.model_mean).sum() == pytest.approx(50, abs=1e-3)
    assert pd.read_csv("chain.out/totals.csv").query("by == 'all'")["mean"].sum() == pytest.approx(
        chain["mean"].sum()
    )
    why = pd.read_csv("chain.out/why.csv")
    np.testing.assert_allclose(why.loc[:, "level":].sum(axis=1), chain["mean"], rtol=1e-5)
    scores = [
        pd.read_csv(f"{source}.out/accuracy.csv")[["bias", "cells"]] for source in ("one.parquet", "chain")
    ]
    pd.testing.assert_frame_equal(*scores, atol=1e-5)
    assert scores[0].cells.tolist() == [12] * 3
