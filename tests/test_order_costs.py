"""The cost of the orders under lost sales, against the optimum by dynamic programming."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from retail_nbdev import get_model, plan_orders
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.datasets.vn2 import CONTEST_START, load_vn2
from retail_nbdev.experiments import stock_game

# Zipkin (2008), for a Poisson mean of 5 and a holding cost of 1, by lead time and shortage cost.
PUBLISHED_OPTIMA = {(1, 4): 4.04, (2, 4): 4.40, (3, 4): 4.60, (1, 9): 5.44, (2, 9): 6.09, (3, 9): 6.53}


def average_cost(rate, lead_time, shortage_cost, size, orders=None):
    """The long-run cost of a period, by relative value iteration: of the best policy, or of a table of `orders`.

    A state is the stock on hand, and what arrives in each of the next `lead_time - 1` periods.
    """
    units, demand = np.arange(size), np.arange(100)
    chance = stats.poisson.pmf(demand, rate)
    left = np.maximum(units[:, None] - demand, 0)
    cost = (left + shortage_cost * np.maximum(demand - units[:, None], 0)) @ chance
    moves = np.zeros((size, size, size))  # from the stock and the next delivery to the next stock
    for stock, delivery in np.ndindex(size, size):
        np.add.at(moves[stock, delivery], np.minimum(left[stock] + delivery, size - 1), chance)

    value = np.zeros((size,) * lead_time)
    for _ in range(2000):
        ahead = np.tensordot(moves, value, axes=1)  # its last axis is the order
        chosen = ahead.min(-1) if orders is None else np.take_along_axis(ahead, orders[..., None], -1)[..., 0]
        gain = (cost + chosen.T).T - value
        if np.ptp(gain) < 1e-4:
            return gain.mean()
        value += gain / 2  # half steps settle even if the chain is periodic
    raise AssertionError("The values did not settle")


def our_orders(rate, lead_time, size, **policy):
    """`plan_orders` in every state that it can reach, from a forecast that was learned from Poisson sales."""
    panel = panel_from_array(np.random.default_rng(0).poisson(rate, (20, 1000)))
    forecast = get_model("moving_average", window=1000).fit(panel, lead_time + 1).predict(panel)
    states = np.indices((size,) * lead_time).reshape(lead_time, -1)
    is_reached = states.sum(axis=0) < size
    on_hand, *due = states[:, is_reached]
    keys = pd.DataFrame({"state": np.arange(len(on_hand))})
    copies = replace(forecast.select(np.zeros(len(keys), int)), keys=keys)
    deliveries = [keys.assign(date=date, quantity=units) for date, units in zip(forecast.dates[1:], due)]
    on_order = pd.concat(deliveries) if due else None
    planned = plan_orders(
        copies, keys.assign(on_hand=on_hand), on_order=on_order, lead_time=lead_time, **policy
    )
    orders = np.zeros(len(is_reached), int)
    orders[is_reached] = planned.order.clip(upper=size - 1)
    return orders.reshape((size,) * lead_time)


def excess_cost(rate, lead_time, shortage_cost, **policy):
    """How far our orders' cost lies above the optimum, as a share; and the optimum."""
    size = int(stats.poisson.ppf(0.995, rate * (lead_time + 1))) + 2
    policy = policy or {"holding_cost": 1, "shortage_cost": shortage_cost}
    orders = our_orders(rate, lead_time, size, lost_sales=True, **policy)
    best = average_cost(rate, lead_time, shortage_cost, size)
    return average_cost(rate, lead_time, shortage_cost, size, orders) / best - 1, best


@pytest.mark.parametrize("shortage_cost", [4, 9, 19])
@pytest.mark.parametrize("lead_time", [1, 2, 3])
def test_the_cost_is_within_two_percent_of_the_optimum(lead_time, shortage_cost):
    excess, best = excess_cost(5, lead_time, shortage_cost)
    print(f"{excess:.2%}")
    assert -1e-4 < excess < 0.02
    if (lead_time, shortage_cost) in PUBLISHED_OPTIMA:
        assert best == pytest.approx(PUBLISHED_OPTIMA[lead_time, shortage_cost], abs=0.01)


def test_the_newsvendor_alone_is_not():
    assert excess_cost(5, 2, 4, service_level=0.8)[0] > 0.02


@pytest.mark.parametrize(("rate", "lead_time", "shortage_cost"), [(0.3, 2, 4), (0.3, 3, 19), (1, 2, 9)])
def test_nor_do_slow_movers_cost_much_more(rate, lead_time, shortage_cost):
    assert excess_cost(rate, lead_time, shortage_cost)[0] < 0.03


def test_the_game_gives_the_organisers_published_cost(real_data):
    if not (real_data / "vn2").is_dir():
        pytest.skip("needs the files of the VN2 challenge in vn2/")
    panel, stock = load_vn2(real_data)
    costs = stock_game.play(panel, panel.dates.get_loc(CONTEST_START), stock, stock_game.organisers_rule)
    assert costs.cost == pytest.approx(stock_game.PUBLISHED_BENCHMARK, abs=1)
