"""Orders from the simulated shelf: against a shelf of single units, exact answers, and the rules of their rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from retail_nbdev import InputError, backtest, get_model, plan_orders
from retail_nbdev.core.distribution import normal_knots
from retail_nbdev.core.forecast import Dependence, forecast_for
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.planning import demand_paths
from retail_nbdev.planning.order_up_to import order_up_to, replay
from retail_nbdev.planning.orders import Policy
from retail_nbdev.planning.policy_backtest import replay_cycles
from retail_nbdev.planning.shelf import run_shelf
from retail_nbdev.planning.stock_outlook import projected_stock


def gaussian(means, spread=0.0, horizon=10, correlation=0.0, is_count=True):
    """A daily forecast with a mean for each series, or for each series and step, and a relative spread."""
    mean = np.array(means, float).reshape(len(means), -1) * np.ones(horizon)
    panel = panel_from_array(np.full((len(mean), 3), 1 if is_count else 1.5))
    forecast = forecast_for(panel, normal_knots(mean, spread * mean), mean)
    return replace(forecast, dependence=Dependence(correlation, 0))


def planned(forecast, columns, **policy):
    return plan_orders(forecast, forecast.keys.assign(**{"on_hand": 0} | columns), **policy)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 12)), min_size=1, max_size=12),
    st.sampled_from([1, 2, 3, 5, np.inf]),
    st.booleans(),
)
def test_the_shelf_is_a_queue_of_single_units(periods, life, is_lost):
    shelf, waiting, expected = [], 0, []
    for now, (demand, received) in enumerate(periods):
        shelf += [now] * received
        wanted = waiting + demand
        unserved, shelf = max(wanted - len(shelf), 0), shelf[wanted:]
        waiting = 0 if is_lost else unserved
        fresh = [arrival for arrival in shelf if now + 1 - arrival < life]
        expected.append((len(fresh), min(unserved, demand), len(shelf) - len(fresh)))
        shelf = fresh
    run = run_shelf(*np.array(periods).T[..., None, None], is_lost, np.array([life]))
    assert list(zip(run.left.ravel(), run.short.ravel(), run.expired.ravel())) == expected


def test_even_paths_have_the_distribution_of_the_forecasts_own():
    forecast = gaussian([0.6, 30], spread=0.8, horizon=5, correlation=0.4)
    [(_, even)] = demand_paths.even_paths(forecast, np.arange(2), 5, seed=0)
    for ours, own in zip(even.sum(axis=0), forecast.paths(20_000).sum(axis=2).T):
        assert stats.ks_2samp(ours, own).statistic < 0.015


@pytest.mark.parametrize("is_count", [True, False])
@pytest.mark.parametrize("policy", [{"service_level": 0.9}, {"holding_cost": 1, "shortage_cost": 9}])
def test_without_the_new_flags_the_rule_is_the_released_one(is_count, policy):
    forecast = gaussian([0.3, 4, 40, 900], spread=0.6, correlation=0.3, is_count=is_count)
    stock = {"on_hand": [0, -2, 500, 10.5], "on_order": [0, 3, 0, 70], "lead_time": [0, 1, 4, 3]}
    cases = np.array([24, 1, 6, 50])
    orders = planned(forecast, stock | {"case_size": cases}, review=2, seed=3, **policy)

    demand = forecast.first_steps(6).paths(20_000, seed=3).cumsum(axis=2)[:, range(4), [1, 2, 5, 4]]
    level = np.quantile(demand, 0.9, axis=0, method="inverted_cdf")
    assert orders.order_up_to.tolist() == level.tolist()
    lacking = (level - stock["on_hand"] - stock["on_order"]).clip(min=0)
    assert orders.order.tolist() == (np.ceil(lacking / cases) * cases).tolist()


def test_a_large_catalogue_gets_the_same_rule():
    orders = planned(gaussian([100] * 10_001, spread=0.2, horizon=4), {}, lead_time=3)
    assert orders.order.between(463, 469).all()  # 400 + 1.645 * 40


@pytest.mark.parametrize(
    ("day", "lost_sales", "order"),
    [(0, True, 20), (3, True, 0), (4, True, 10), (5, True, 20), (0, False, 25)],
)
def test_a_delivery_serves_from_its_date(day, lost_sales, order):
    forecast = gaussian([10])
    due = forecast.keys.assign(date=forecast.dates[day], quantity=20)
    orders = planned(forecast, {"on_hand": 5}, on_order=due, lead_time=3, review=2, lost_sales=lost_sales)
    assert orders.order[0] == order and orders.arrives[0] == forecast.dates[3]


def test_stock_that_expires_covers_nothing():
    orders = planned(
        gaussian([10, 10]), {"on_hand": 100, "shelf_life": [3, 30]}, lead_time=3, review=2, lost_sales=True
    )
    assert orders.order.tolist() == [20, 0]


@pytest.mark.parametrize("lost_sales", [False, True])
@pytest.mark.parametrize(
    ("columns", "order", "limited_by", "risk"),
    [
        ({}, 50, "service_level", 0),
        ({"case_size": 12}, 60, "case_size", 0),
        ({"case_size": 12, "min_order": 65}, 72, "min_order", 0),
        ({"shelf_life": 2}, 20, "shelf_life", 1),
        ({"shelf_life": 2, "case_size": 6}, 24, "shelf_life", 1),
        ({"shelf_life": 2, "min_order": 70}, 70, "min_order", 1),
        ({"max_stock": 45, "on_hand": 10, "case_size": 12}, 24, "max_stock", 1),
        ({"max_stock": 45, "min_order": 48}, 0, "max_stock", 1),
        ({"min_order": 900, "holding_cost": 1, "shortage_cost": 4}, 0, "min_order", 1),
        ({"min_order": 60, "holding_cost": 1, "shortage_cost": 4}, 60, "min_order", 0),
        ({"case_size": 49, "holding_cost": 1, "shortage_cost": 4}, 49, "case_size", 1),
    ],
)
def test_each_rule_of_a_row(columns, order, limited_by, risk, lost_sales):
    row = planned(gaussian([10]), columns, lead_time=0, review=5, lost_sales=lost_sales).iloc[0]
    assert (row.order, row.limited_by, row.stock_out_risk) == (order, limited_by, risk)


def test_each_product_has_its_own_target():
    columns = {
        "service_level": [0.5, 99, None, None],
        "holding_cost": [None, None, 1, None],
        "shortage_cost": 4,
    }
    orders = planned(gaussian([1000] * 4, spread=0.1), columns, lead_time=0, service_level=0.9)
    np.testing.assert_allclose(orders.order, stats.norm.ppf([0.5, 0.99, 0.8, 0.9], 1000, 100), atol=6)
    np.testing.assert_allclose(orders.stock_out_risk, [0.5, 0.01, 0.2, 0.1], atol=0.005)


def test_a_lead_time_that_varies_adds_the_textbooks_safety_stock():
    orders = planned(gaussian([100, 100], spread=0.5, horizon=9), {"lead_time_sd": [0, 2]}, lead_time=8)
    np.testing.assert_allclose(
        orders.safety_stock, 1.645 * np.sqrt([9 * 50**2, 9 * 50**2 + 200**2]), rtol=0.05
    )


def test_a_slow_mover_gets_the_fewest_units_and_its_true_risk():
    panel = panel_from_array(np.random.default_rng(0).poisson(0.1, (20, 1000)))
    forecast = get_model("moving_average", window=1000).fit(panel, 2).predict(panel)
    orders = planned(forecast, {}, lead_time=1)
    assert (orders.order == 1).all()
    assert orders.stock_out_risk.mean() == pytest.approx(stats.poisson.sf(1, 0.2), abs=0.01)


def test_less_is_ordered_at_the_end_of_a_season():
    forecast = gaussian([[100] * 10, [100] * 3 + [1] * 7], spread=0.3)
    steady, ending = planned(
        forecast, {}, lead_time=2, holding_cost=1, shortage_cost=4, lost_sales=True
    ).order
    assert ending < 100 < steady


def test_a_fill_rate_with_lost_sales_is_that_of_the_cycle():
    order = planned(gaussian([100], spread=0.3), {}, lead_time=4, fill_rate=0.95, lost_sales=True).order[0]
    demand = stats.norm.ppf(np.arange(0.5, 1000) / 1000, 100, 30)
    assert np.minimum(demand, order).mean() == pytest.approx(95, abs=0.4)


def test_the_spend_limit_is_spent_as_well_as_it_can_be():
    means, prices = np.array([10, 20, 6]), np.array([1, 2, 5])
    orders = planned(
        gaussian(means, spread=0.4), {"unit_cost": prices}, lead_time=0, spend_limit=60, lost_sales=True
    )
    demand = stats.norm.ppf(np.arange(0.5, 1000)[:, None] / 1000, means, 0.4 * means).clip(min=0).round()
    sold = np.minimum(demand[..., None], np.arange(40)).mean(axis=0)
    choices = np.indices((40, 40, 40)).reshape(3, -1).T
    best = sold[range(3), choices[choices @ prices <= 60]].sum(axis=1).max()
    order = orders.order.to_numpy(int)
    assert orders.cost.sum() <= 60 and sold[range(3), order].sum() > 0.995 * best
    np.testing.assert_allclose(orders.stock_out_risk, (demand > order).mean(axis=0), atol=0.02)


def perhaps(values):
    return st.one_of(st.just(np.nan), values)


ROWS = st.fixed_dictionaries(
    {
        "on_hand": st.integers(-3, 40),
        "lead_time": st.integers(0, 3),
        "lead_time_sd": perhaps(st.sampled_from([0.5, 1])),
        "case_size": perhaps(st.integers(1, 12)),
        "min_order": perhaps(st.integers(0, 40)),
        "max_stock": perhaps(st.integers(0, 90)),
        "shelf_life": perhaps(st.integers(1, 6)),
        "service_level": perhaps(st.sampled_from([0.6, 0.99])),
        "holding_cost": perhaps(st.sampled_from([0.2, 2])),
        "shortage_cost": st.sampled_from([1, 9]),
        "unit_cost": st.sampled_from([0, 0.1, 1, 2.5, 7]),
    }
)
POLICIES = st.fixed_dictionaries(
    {
        "lost_sales": st.booleans(),
        "review": st.integers(1, 3),
        "fill_rate": st.sampled_from([None, 0.95]),
        "spend_limit": st.one_of(st.none(), st.integers(0, 200)),
    }
)


@settings(max_examples=50)
@given(st.lists(ROWS, min_size=4, max_size=4), POLICIES, st.booleans(), st.integers(1, 15))
def test_no_order_breaks_a_rule_and_more_stock_never_raises_it(rows, policy, is_count, more):
    forecast = gaussian([8, 0.4, 3, 20], spread=0.7, horizon=6, correlation=0.2, is_count=is_count)
    stock = forecast.keys.join(pd.DataFrame(rows))
    due = forecast.keys.assign(date=forecast.dates[0], quantity=[2, 0, 0, 9])
    orders = plan_orders(forecast, stock, on_order=due, **policy)
    order, is_ordered = orders.order, orders.order > 0

    assert (order >= 0).all() and not (order % stock.case_size.fillna(1 if is_count else np.nan) > 0).any()
    assert not (is_ordered & (order < stock.min_order)).any()
    assert not (is_ordered & (stock.on_hand + due.quantity + order > stock.max_stock + 1e-6)).any()
    assert orders.stock_out_risk.between(0, 1).all()
    np.testing.assert_allclose(orders.cost, order * stock.unit_cost, atol=1e-6)
    if policy["spend_limit"] is not None:
        assert orders.cost.sum() <= policy["spend_limit"] + 1e-6

    richer = stock.assign(on_hand=stock.on_hand + np.array([more, 0, 0, 0]))
    assert plan_orders(forecast, richer, on_order=due, **policy).order[0] <= order[0] + 1e-3


def test_the_projected_stock_balances():
    forecast = gaussian([10, 3], spread=0.5)
    stock = pd.DataFrame({"on_hand": [30, np.nan], "on_order": 5, "lead_time": 4, "shelf_life": 4})
    projection = projected_stock(forecast, stock, Policy(lost_sales=True), order=np.array([60, 0]))
    left, received, short, expired, _ = (values[0] for values in projection)
    assert received.tolist() == [0] * 4 + [65] + [0] * 5 and expired.sum() > 20
    np.testing.assert_allclose(left, 30 + np.cumsum(received - (10 - short) - expired), atol=0.6)
    assert np.isnan(projection.stock[1]).all()


@pytest.mark.parametrize(("is_fill_rate", "column"), [(False, "service"), (True, "fill rate")])
def test_the_replay_meets_the_kind_of_target_that_it_is_given(is_fill_rate, column):
    panel = panel_from_array(np.random.default_rng(0).poisson(100, (100, 300)))
    result = backtest(get_model("moving_average", window=200), panel, 3, folds=10, refit=False)
    cycles = replay_cycles(panel, result, 3, [0.9], review=1, is_fill_rate=is_fill_rate).loc["sample paths"]
    assert cycles[column][0.9] == pytest.approx(0.9, abs=0.025)
    assert cycles["expected service"][0.9] == pytest.approx(cycles.service[0.9], abs=0.04)


def test_whole_numbers_may_come_as_text():
    assert order_up_to(np.ones((5, 1, 3)), "1", 0.9) == 2
    assert replay(np.full((1, 4), 5), np.ones((1, 4)), "1")["fill rate"] == 1
    assert Policy(lead_time="2", review="3") == Policy(lead_time=2, review=3)


@pytest.mark.parametrize("policy", [{"spend_limit": -1}, {"spend_limit": np.nan}, {"lost_sales": "false"}])
def test_a_bad_policy(policy):
    with pytest.raises(InputError):
        Policy(**policy)
