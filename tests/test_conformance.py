"""What every registered model must do."""

import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

from retail_nbdev import InputError, backtest, get_model, load_model, read_sales, simulate_shop
from retail_nbdev.core.distribution import LEVELS
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.models.registry import MODELS

# The tests of a model share its fits, so they stay in one process.
MARKS = {name: [pytest.mark.xdist_group(name)] for name in MODELS}
MARKS["chronos"].append(pytest.mark.slow)
pytestmark = pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS[name]) for name in MODELS])
CUTOFF, HORIZON = 140, 7
SHOP = simulate_shop(stores=2, products=4, days=160).panel


@pytest.fixture(autouse=True)
def _needs_weights(name, request):
    if name == "chronos":
        request.getfixturevalue("hub_weights")


def quick(name, **settings):
    return get_model(name, budget="quick", **settings)


def forecast_of(name, panel, horizon=HORIZON):
    return quick(name).fit(panel, horizon).predict(panel)


def global_random_state():
    return [random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()]  # noqa: NPY002


@cache
def fitted(name):
    before = global_random_state()
    model = quick(name).fit(SHOP.until(CUTOFF), HORIZON)
    model.predict(SHOP).paths(2)
    return model, before == global_random_state()


def assert_same(first, second):
    np.testing.assert_array_equal(first.knots, second.knots)
    np.testing.assert_array_equal(first.mean, second.mean)


def assert_sound(forecast):
    quantiles = np.stack([forecast.quantile(level) for level in LEVELS], axis=-1)
    assert np.isfinite(quantiles).all() and np.isfinite(forecast.mean).all()
    assert (quantiles >= 0).all() and (forecast.mean >= 0).all()
    assert (np.diff(quantiles) >= 0).all()


def test_nothing_after_the_cutoff_reaches_the_forecast(name):
    later = np.arange(SHOP.n_periods) >= CUTOFF
    stockout = SHOP.past["stockout"]
    changed = replace(
        SHOP,
        sales=np.where(later, SHOP.sales * 50.5 + 3, SHOP.sales),
        observed=SHOP.observed & ~(later & (np.arange(SHOP.n_series) == 2)[:, None]),
        past={"stockout": replace(stockout, values=np.where(later, 9, stockout.values))},
    )
    tested = backtest(quick(name), changed, HORIZON, cutoffs=[CUTOFF]).forecasts[0]
    expected = fitted(name)[0].predict(SHOP.until(CUTOFF))
    assert_same(tested, expected)
    np.testing.assert_array_equal(tested.paths(3), expected.paths(3))


def paths_of_saved(folder):
    return load_model(folder).predict(SHOP).paths(5)


@pytest.fixture(scope="module")
def another_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        yield process


def test_a_saved_model_forecasts_the_same_in_another_process(name, tmp_path, another_process):
    model = fitted(name)[0]
    model.save(tmp_path)
    there = another_process.submit(paths_of_saved, tmp_path).result()
    np.testing.assert_array_equal(there, model.predict(SHOP).paths(5))


def test_seeds_give_the_paths_and_leave_the_global_state_alone(name):
    model, untouched = fitted(name)
    forecast = model.predict(SHOP)
    assert untouched
    assert np.array_equal(forecast.paths(9, seed=1), forecast.paths(9, seed=1))
    assert not np.array_equal(forecast.paths(9, seed=1), forecast.paths(9, seed=2))


def test_predict_follows_a_newer_panel(name):
    model = fitted(name)[0]
    doubled = replace(
        SHOP, sales=SHOP.sales * np.where(np.arange(SHOP.n_periods) >= CUTOFF, 3, 1).astype("f4")
    )
    assert model.predict(SHOP).dates[0] == SHOP.dates[-1] + pd.Timedelta(days=1)
    rise = model.predict(doubled).mean[:3].sum() / model.predict(SHOP).mean[:3].sum()
    assert rise == 1 if name == "prophet" else rise > 1.2  # Prophet is a curve over dates, and reads no sales


def test_another_products_history_does_not_cross_into_this_one(name):
    model = fitted(name)[0]
    others_larger = replace(SHOP, sales=np.r_[SHOP.sales[:1], SHOP.sales[1:] * 100])
    ours, beside = (model.predict(panel).mean[0] for panel in (SHOP, others_larger))
    reads_its_groups = name in (
        "auto",
        "boosted",
        "mixer",
        "smoothing",
        "barnn",
        "two_tier",
        "structural",
        "chronos",
    )
    np.testing.assert_allclose(beside.sum(), ours.sum(), rtol=0.25 if reads_its_groups else 1e-4)


def test_new_stores_and_products_are_forecast_and_flagged(name):
    wider = simulate_shop(stores=3, products=5, days=160).panel
    unborn = np.arange(wider.n_series) != 4
    wider = replace(wider, sales=wider.sales * unborn[:, None], observed=wider.observed & unborn[:, None])
    forecast = fitted(name)[0].predict(wider)
    assert_sound(forecast)
    new = forecast.flagged().query("flag.str.startswith('new')").series
    assert set(new) == set(wider.names) - set(SHOP.names)
    assert forecast.mean[4].min() > 0


def test_awkward_series(name):
    rng, days = np.random.default_rng(0), np.arange(120)
    rows = {
        "zeros": 0 * days,
        "constant": 0 * days + 7,
        "one sale": 5 * (days == 60),
        "one row": np.where(days == 119, 12, np.nan),
        "young": np.where(days >= 116, 30, np.nan),
        "returns": rng.poisson(3, 120) - 9 * (days % 17 == 0),
        "small counts": rng.binomial(4, 0.2, 120),
        "spikes": rng.poisson(2, 120) + 500 * (days % 53 == 20),
        "holes": np.where(rng.random(120) < 0.3, np.nan, rng.poisson(50, 120)),
    }
    forecast = forecast_of(name, panel_from_array(np.stack(list(rows.values()))), horizon=60)
    assert_sound(forecast)
    median = dict(zip(rows, forecast.median.mean(axis=1)))
    high = dict(zip(rows, forecast.quantile(0.9).max(axis=1)))
    assert (
        high["zeros"] == 0 and median["one sale"] <= 1 and high["small counts"] <= 8 and median["spikes"] < 40
    )
    assert 6 <= median["constant"] <= 8 and 30 < median["holes"] < 70
    assert 4 <= median["one row"] <= 30 and 15 <= median["young"] <= 50
    assert (forecast.quantile(0.37) % 1 == 0).all()


@pytest.mark.parametrize("sales", [[5], [0, 0, 0, 0], [3, 4, 3]], ids=["one row", "zeros", "three rows"])
def test_a_tiny_panel(name, sales):
    forecast = forecast_of(name, panel_from_array(sales, "M", start="2024-01-01"), horizon=3)
    assert_sound(forecast)
    assert np.allclose(forecast.mean, np.mean(sales), rtol=0.5)


def test_accuracy_does_not_depend_on_the_unit(name):
    week = np.tile([1, 1, 1, 1.2, 1.5, 2, 1], 14)
    sales = week * np.random.default_rng(0).lognormal(0, 0.1, (4, 98))
    losses = [
        backtest(quick(name), panel_from_array(sales * unit), HORIZON, folds=2, refit=False).scores().wql
        for unit in (1e10, 1e-4)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.1) and max(losses) < 0.3


def test_a_weekday_with_no_rows_is_zero(name, sales):
    forecast = forecast_of(name, read_sales(sales[sales.date.dt.day_of_week != 2]))
    shut = forecast.dates.day_of_week == 2
    assert forecast.quantile(0.99)[:, shut].max() == 0 and forecast.mean[:, ~shut].min() > 0


def test_misuse_is_explained(name):
    with pytest.raises(InputError, match="not fitted"):
        quick(name).predict(SHOP)
    with pytest.raises(InputError, match="horizon"):
        quick(name).fit(SHOP, 0)
    with pytest.raises(InputError, match="fitted on days"):
        fitted(name)[0].predict(panel_from_array(np.ones(30), "W"))
