"""Orders, what-ifs, totals, stock-outs and reasons, against exact answers and planted truths."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from retail_nbdev import (
    Change,
    Scenario,
    explain,
    forecast_totals,
    get_model,
    plan_orders,
    read_sales,
    run_scenario,
    simulate_shop,
)
from retail_nbdev.core.forecast import Dependence
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.evaluation.drift import drift_verdict, since_fit
from retail_nbdev.planning.decomposition import PARTS

pytestmark = pytest.mark.xdist_group("planning")
SHOP = simulate_shop(days=500)


@cache
def shop_model():
    return get_model("auto", budget="quick").fit(SHOP.panel, 14)


@cache
def poisson_forecast(rate):
    panel = panel_from_array(np.random.default_rng(0).poisson(rate, (20, 400)))
    return get_model("auto", budget="quick").fit(panel, 7).predict(panel)


def empty_shelves(forecast, **columns):
    return forecast.keys.assign(**{"on_hand": 0} | columns)


@pytest.mark.parametrize("rate", [0.3, 5])
@pytest.mark.parametrize(("lead_time", "level"), [(0, 0.9), (3, 0.95), (6, 0.98)])
def test_the_level_for_poisson_demand_is_the_exact_quantile(rate, lead_time, level):
    forecast = poisson_forecast(rate)
    orders = plan_orders(forecast, empty_shelves(forecast), lead_time=lead_time, service_level=level)
    assert np.abs(orders.order_up_to - stats.poisson.ppf(level, rate * (lead_time + 1))).mean() <= 2


def test_orders_respect_stock_on_order_lead_times_and_cases():
    forecast = poisson_forecast(5).select(slice(4))
    stock = empty_shelves(
        forecast,
        on_hand=[3, 3, 999, np.nan],
        on_order=[0, 4, 0, 0],
        lead_time=[1, 6, 1, 1],
        case_size=[1, 12, 1, 1],
    )
    orders = plan_orders(forecast, stock)
    level, order = orders.order_up_to, orders.order
    assert level[1] > 2.5 * level[0] and order[0] == level[0] - 3 and order[2] == 0 and np.isnan(order[3])
    assert order[1] % 12 == 0 and 0 <= order[1] - (level[1] - 7) < 12


def test_a_fill_rate_and_costs_set_the_level_too():
    forecast = poisson_forecast(5)
    stock, demand = empty_shelves(forecast), np.arange(60)
    by_costs = plan_orders(forecast, stock, holding_cost=1, shortage_cost=9)
    assert by_costs.order.equals(plan_orders(forecast, stock, service_level=0.9).order)
    served = [np.minimum(demand, level) @ stats.poisson.pmf(demand, 5) / 5 for level in demand]
    exact = np.argmax(np.array(served) >= 0.96)
    assert plan_orders(forecast, stock, fill_rate=0.96, lead_time=0).order_up_to.median() == exact


@pytest.mark.parametrize("column", ["promo", "price"])
def test_a_planted_response_comes_back(column):
    plain = Scenario("plain", [Change("promo", scale=0)]).apply(SHOP.panel, range(500, 514))
    usual = np.where(
        np.arange(556) < 500, plain.known["price"].values, plain.known["price"].values.max(axis=1)[:, None]
    )
    plain = replace(plain, known=plain.known | {"price": replace(plain.known["price"], values=usual)})
    change, truth = (
        (Change("promo", add=1), SHOP.lift)
        if column == "promo"
        else (Change("price", scale=0.8), 0.8**SHOP.elasticity - 1)
    )
    outcome = run_scenario(shop_model(), plain, Scenario("test", [change]))
    assert outcome.lift() == pytest.approx(np.average(truth, weights=outcome.base.sum(axis=(0, 2))), rel=0.15)


@pytest.mark.parametrize(("chance", "warning"), [(0.2, "no effect"), (0, "never varied")])
def test_a_column_with_no_effect_changes_nothing(chance, warning):
    rng = np.random.default_rng(0)
    panel = panel_from_array(rng.poisson(20, (20, 200)), toss=rng.random((20, 207)) < chance)
    model = get_model("auto", budget="quick").fit(panel, 7)
    outcome = run_scenario(model, panel, Scenario("on", [Change("toss", scale=0, add=1)]))
    assert abs(outcome.lift()) < 0.02 and warning in " ".join(outcome.warnings)


def test_a_scenario_warns_where_it_leaves_the_history():
    assert "leaves the range" in Scenario("free", [Change("price", scale=0.1)]).warnings(SHOP.panel, 14)[0]
    assert not Scenario("usual", [Change("promo", scale=0)]).warnings(SHOP.panel, 14)


def test_totals_add_up_and_are_wider_than_independent_series_would_be():
    forecast = replace(shop_model().predict(SHOP.panel), within={"store": 0.3})
    totals = forecast_totals(SHOP.panel, forecast, "store,category")
    sums = totals.groupby(["by", "date"])["mean"].sum().unstack()
    np.testing.assert_allclose(sums, np.tile(forecast.mean.sum(axis=0), (3, 1)), rtol=1e-5)
    apart = forecast_totals(SHOP.panel, replace(forecast, within={}, dependence=Dependence(0, 0)), "store")
    together, alone = (
        rows.query("by == 'store'").pipe(lambda r: r["q0.9"] - r["q0.1"]).sum() for rows in (totals, apart)
    )
    assert together > 1.25 * alone


def test_totals_over_15_000_series():
    panel = replace(
        panel_from_array(np.ones((15_000, 8))), static=pd.DataFrame({"aisle": np.arange(15_000) % 3})
    )
    totals = forecast_totals(panel, get_model("naive").fit(panel, 1).predict(panel), "aisle")
    assert totals["mean"].tolist() == [15_000, 5000, 5000, 5000]


@pytest.mark.parametrize("name", ["auto", "moving_average"])
@pytest.mark.parametrize("kind", ["at random", "busy days"])
def test_the_mean_is_demand_and_not_sales(name, kind):
    rng = np.random.default_rng(0)
    demand = rng.poisson(20 * rng.gamma(10, 0.1, (40, 200)))
    unlucky, stock = rng.random(demand.shape) < 0.25, rng.integers(22, 31, demand.shape)
    sales, marked = (
        (np.where(unlucky, 0, demand), unlucky)
        if kind == "at random"
        else (np.minimum(demand, stock), demand >= stock)
    )
    panel = replace(panel_from_array(sales), stockouts=marked)
    assert 0.2 < marked.mean() < 0.3
    assert get_model(name, budget="quick").fit(panel, 7).predict(panel).mean.mean() == pytest.approx(
        20, rel=0.04
    )


def test_the_parts_add_up_and_the_promotion_gets_its_share():
    why = explain(shop_model(), SHOP.panel)
    np.testing.assert_allclose(why[list(PARTS)].sum(axis=1), why["mean"], rtol=1e-4, atol=1e-4)
    on = SHOP.panel.known["promo"].values[:, 500:514] > 0
    planted = (SHOP.expected[:, 500:514] * on * (SHOP.lift / (1 + SHOP.lift))[:, None]).sum()
    assert why.promotions[on.ravel()].sum() == pytest.approx(planted, rel=0.3)


def test_a_new_product_is_flagged_and_wider_and_an_ended_one_is_flagged(sales):
    sales.loc[(sales.item == "jam") & (sales.store == "1") & (sales.date > "2024-02-25"), "units"] = 0
    panel = read_sales(sales, future=pd.DataFrame({"store": ["2"], "item": ["oats"], "date": ["2024-03-11"]}))
    forecast = get_model("auto", budget="quick").fit(panel, 3).predict(panel)
    flags = forecast.flagged().set_index("series").flag
    assert flags["2 / oats"].startswith("new") and flags["1 / jam"].startswith("seems to have ended")
    width = pd.Series((forecast.quantile(0.95) - forecast.quantile(0.05)).mean(axis=1), panel.names)
    assert width["2 / oats"] > width["2 / tea"]


@pytest.mark.parametrize(("factor", "words"), [(1, "No refit is needed"), (3, "Refit the model")])
def test_drift(factor, words):
    rate = np.where(np.arange(214) < 200, 20, 20 * factor)
    panel = panel_from_array(np.random.default_rng(0).poisson(rate, (20, 214)))
    model = get_model("moving_average").fit(panel.until(200), 7)
    assert words in drift_verdict(model, since_fit(model, panel), "day")


@pytest.fixture
def forecast_with(cli, sales):
    ahead = sales.date > "2024-03-03"
    promo = np.random.default_rng(0).random(len(sales)) < 0.3
    sales.assign(
        promo=promo, units=(sales.units * (1 + promo)).mask(ahead), visits=sales.units.mask(ahead)
    ).to_csv("sales.csv", index=False)

    def run_with(flags, **files):
        for name, text in files.items():
            Path(name).write_text(text)
        return cli(
            "forecast", "sales.csv", "--target", "units", "--no-report", "--budget", "quick", *flags.split()
        )

    return run_with


def test_every_decision_from_the_command_line_and_again_from_the_saved_model(forecast_with):
    flags = "--stock stock --lead-time 2 --service-level 0.9 --scenario plan --totals store --why"
    plan = '[[change]]\ncolumn = "promo"\nset = 1\nwhere = { item = "tea" }\nstart = 2024-03-06'
    done = forecast_with(flags, stock="Store;Item;On hand\n1;jam;5\n1;tea;0\n2;jam;500\n", plan=plan)
    assert done.returncode == 0 and "not in the stock file" in done.stderr and "2 / tea" in done.stderr
    orders = pd.read_csv("forecast/orders.csv")
    scenario = pd.read_csv("forecast/scenario.csv")
    assert list(orders)[:5] == ["store", "item", "safety_stock", "order_up_to", "order"]
    assert orders.order.fillna(-1).tolist() == [orders.order_up_to[0] - 5, orders.order_up_to[1], 0, -1]
    assert scenario.query("item == 'tea' and date >= '2024-03-06'")["mean"].min() > 30
    assert forecast_with(f"{flags} --from-model forecast/model --out again").returncode == 0
    for name in ("forecast", "orders", "scenario", "totals", "why"):
        assert Path(f"again/{name}.csv").read_bytes() == Path(f"forecast/{name}.csv").read_bytes()


@pytest.mark.parametrize(
    ("flags", "text", "parts"),
    [
        ("--stock file", "store,item,on_hand\n1,jam,3\n1,cake,4\n2,cake,4\n", ["file", "row 3", "cake"]),
        (
            "--stock file --horizon 3",
            "store,item,on_hand,lead_time\n1,jam,3,1\n1,tea,4,5\n",
            ["file", "row 3", "--horizon 6"],
        ),
        ("--stock file", "store,item,on_hand\n1,jam,3\n1,jam,4\n", ["file", "row 3"]),
        ("--stock file", "store,item,on_hand,case_size\n1,jam,3,0\n", ["file", "row 2", "above zero"]),
        ("--stock file --service-level 95", "", ["write 0.95"]),
        ("--stock file --service-level 1.0", "", ["write 0.99"]),
        ("--scenario file", '[[change]]\ncolumn = "visits"\nscale = 2', ["file, line 1", "not known ahead"]),
        (
            "--scenario file --model naive",
            '\n[[change]]\ncolumn = "promo"\nset = 1',
            ["file, line 2", "does not use"],
        ),
        ("--scenario file", "[[change", ["file: "]),
        ("--totals region", "", ["region", "store"]),
        ("--from-model file", "", ["file"]),
    ],
)
def test_bad_input(forecast_with, flags, text, parts):
    done = forecast_with(flags, file=text)
    assert done.returncode == 2 and all(part in done.stderr.splitlines()[-1] for part in parts), done.stderr
    assert not Path("forecast/forecast.csv").exists()
