"""The response to the plan, launches and the structural model, against planted truths and independent code."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from retail_nbdev import get_model, load_model
from retail_nbdev.cleaning.launches import launch_periods
from retail_nbdev.cleaning.plan_response import plan_response
from retail_nbdev.core.forecaster import Folds
from retail_nbdev.data.covariate import Covariate
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.features.column_selection import fit_inputs
from retail_nbdev.features.feature_cache import with_cache
from retail_nbdev.features.gaussian_process import Histories, covariance, posterior
from retail_nbdev.features.structural_components import START, components_of


def forecast_of(name, panel, horizon, **settings):
    return get_model(name, budget="quick", **settings).fit(panel, horizon).predict(panel)


@pytest.mark.parametrize(
    ("freq", "length", "level", "is_strong"),
    [("W", 120, 200, True), ("W", 120, 12, False), ("D", 300, 8, False)],
)
def test_a_price_beyond_the_history_is_extrapolated(freq, length, level, is_strong, tmp_path):
    rng = np.random.default_rng(0)
    price = 4 * rng.choice([0.9, 1, 1.1], (24, length + 4))
    price[:6, length:], price[6:12, length:] = 4 * 0.6, 4 * 1.4
    demand = level * (price / 4) ** -2
    panel = panel_from_array(rng.poisson(demand[:, :length]), freq, price=price)
    model = get_model("auto", budget="quick").fit(panel, 4)
    model.save(tmp_path)
    ratio = load_model(tmp_path).predict(panel).mean / demand[:, length:]
    assert model.state["plan"]["is_strong"] == is_strong
    assert np.allclose([ratio[:6].mean(), ratio[6:12].mean(), ratio[12:].mean()], 1, atol=0.2)


def test_a_planned_price_of_zero_is_not_taken_for_a_gift():
    rng = np.random.default_rng(0)
    price = rng.choice([0.8, 1, 1.2], (8, 101))
    sales = rng.poisson(100 * price[:, :100] ** -2)
    price[0, -1] = 0
    assert forecast_of("auto", panel_from_array(sales, "W", price=price), 1).mean[0, 0] < 250


def test_a_deep_promotion_does_not_lift_the_weeks_after_it():
    rng = np.random.default_rng(1)
    price = rng.choice([1, 0.8, 0.5], (20, 84), p=[0.75, 0.15, 0.1])
    price[:, 78:80], price[:, 80:] = 0.5, 1
    sales = rng.poisson(50 * price[:, :80] ** -3.5 * rng.lognormal(0, 0.15, (20, 80)))
    assert forecast_of("auto", panel_from_array(sales, "W", price=price), 4).mean.mean() == pytest.approx(
        50, rel=0.08
    )


def test_a_short_history_of_takings_follows_the_days_open():
    rng = np.random.default_rng(2)
    days_open = rng.choice([6, 5, 4], (10, 30), p=[0.7, 0.2, 0.1]).astype(float)
    days_open[:, 26:] = [6, 3, 5, 6]
    takings = rng.uniform(2000, 9000, (10, 1)) * days_open
    panel = panel_from_array((takings * rng.lognormal(0, 0.03, takings.shape))[:, :26], "W", open=days_open)
    assert np.abs(forecast_of("auto", panel, 4).mean / takings[:, 26:] - 1).mean() < 0.025


def test_each_label_gets_its_own_effect():
    rng = np.random.default_rng(3)
    codes = rng.choice(3, (1, 400), p=[0.9, 0.05, 0.05])
    truth = np.array([1, 1.8, 0.4])
    panel = panel_from_array(rng.poisson(60 * truth[codes], (6, 400)))
    panel.known["day"] = Covariate(codes.astype("f4"), np.zeros(6, int), labels=("plain", "fair", "strike"))
    lift = plan_response(panel, fit_inputs(panel), 400).lift
    np.testing.assert_allclose(lift.mean(axis=0), truth[codes[0]], rtol=0.08)


@pytest.mark.parametrize(("freq", "length", "opening", "horizon"), [("W", 110, 62, 8), ("M", 30, 20, 6)])
def test_the_zeros_before_an_opening_are_no_base_to_grow_from(freq, length, opening, horizon):
    sales = np.random.default_rng(0).poisson(900, (8, length)).astype(float)
    sales[0, :opening] = 0
    forecast = forecast_of("auto", panel_from_array(sales, freq, "2021-01-01"), horizon)
    np.testing.assert_allclose(forecast.mean[0], 900, rtol=0.05)
    assert forecast.quantile(0.9)[0].max() < 1000 and any(
        "before the first sale" in n for n in forecast.notes
    )


@pytest.mark.parametrize("periods_open", [1, 2, 3])
def test_a_store_that_has_only_just_opened(periods_open):
    sales = np.random.default_rng(0).poisson(900, (8, 70)).astype(float)
    sales[0, :-periods_open], sales[0, -periods_open] = 0, 450  # it opened in the middle of a week
    forecast = forecast_of("auto", panel_from_array(sales, "W"), 6)
    np.testing.assert_allclose(forecast.mean[0], 900, rtol=0.12)


def test_a_rivals_cut_takes_sales_and_an_own_cut_adds_them():
    rng = np.random.default_rng(0)
    price = rng.uniform(0.7, 1.1, (30, 3, 62))
    price[:, :, -2:] = 0.9
    price[:, 0, -2:], price[:, 1, -1] = 0.8, 0.72
    demand = (50 * price**-2 * np.where(price == price.min(axis=1, keepdims=True), 2, 1)).reshape(90, 62)
    keys = pd.MultiIndex.from_product([range(30), list("abc")], names=["store", "brand"]).to_frame(
        index=False
    )
    panel = replace(
        panel_from_array(rng.poisson(demand[:, :60]), "W", price=price.reshape(90, 62)), keys=keys
    )
    cheapest, undercut = forecast_of("auto", panel, 2).mean[::3].mean(axis=0)
    assert cheapest / undercut > 1.3  # the truth is 2, and its own price alone says 1


def test_a_series_that_has_never_sold_is_no_launch():
    sales = np.random.default_rng(0).poisson([[900]] * 7 + [[0]], (8, 70))
    assert forecast_of("auto", panel_from_array(sales, "W"), 6).mean[7].max() < 1e-6


def test_slow_movers_and_steady_series_have_no_launch():
    rates = np.repeat([0.05, 0.3, 1, 3, 30], 200)[:, None]
    sales = np.random.default_rng(0).poisson(rates, (1000, 150))
    assert launch_periods(panel_from_array(sales, "W")).any(axis=1).mean() < 0.005


def test_the_end_of_the_second_summer():
    rng, days = np.random.default_rng(0), np.arange(630)
    summer = 1 / (1 + np.exp((np.abs(days % 365 - 212) - 25) / 4))
    demand = rng.uniform(20, 80, (10, 1)) * (1 + 1.5 * summer)
    panel = panel_from_array(rng.poisson(demand[:, :595]), "D", "2021-01-01")
    forecast = forecast_of("structural", panel, 35)
    assert forecast.mean[:, -14:].sum() / demand[:, -14:].sum() == pytest.approx(1, abs=0.1)


def test_the_posterior_is_that_of_the_joint_normal():
    calendar = panel_from_array([1], "W").calendar
    components = components_of(calendar, 0, 63)
    matrix = covariance(components, {name: START[name] for name in components})
    values = np.random.default_rng(0).normal(size=(2, 60))
    found = posterior(Histories(values, age=np.array([60, 25])), matrix, half_life=52)
    for series, age in enumerate([60, 25]):
        past, history = matrix[3 : 3 + age, 3 : 3 + age], values[series, :age]
        gains = np.linalg.solve(past, matrix[3 : 3 + age, :3]).T
        np.testing.assert_allclose(
            found.mean[series][::-1], history.mean() + gains @ (history - history.mean()), atol=1e-5
        )
        variance = np.diag(matrix[:3, :3] - gains @ matrix[3 : 3 + age, :3])[::-1]
        np.testing.assert_allclose(found.variance[series] / found.variance[series, 0], variance / variance[0])
        surprise = found.surprises[series, 1] / np.sqrt(past[1, 1] - past[0, 1] ** 2 / past[0, 0])
        centred = history - history.mean()
        joint = multivariate_normal(cov=past[:2, :2]).logpdf(centred[:2])
        first = multivariate_normal(cov=past[0, 0]).logpdf(centred[0])
        at_mean = -0.5 * np.log(2 * np.pi * (past[1, 1] - past[0, 1] ** 2 / past[0, 0]))
        assert joint - first == pytest.approx(at_mean - surprise**2 / 2, abs=1e-5)


def test_the_structural_ranges_hold_on_a_wandering_level():
    rng = np.random.default_rng(0)
    sales = 500 * np.exp(rng.normal(0, 0.03, (150, 110)).cumsum(axis=1) + rng.normal(0, 0.05, (150, 110)))
    forecast = forecast_of("structural", panel_from_array(sales[:, :100], "W"), 10, cleaning=False)
    inside = (forecast.quantile(0.1) <= sales[:, 100:]) & (sales[:, 100:] <= forecast.quantile(0.9))
    assert 0.72 < inside.mean() < 0.88


@pytest.mark.parametrize("name", ["smoothing", "moving_average", "boosted", "mixer"])
def test_a_fold_that_shares_the_fits_work_does_not_see_its_own_sales(name):
    sales = np.random.default_rng(0).poisson(50, (6, 90)).astype(float)
    later = np.arange(90) >= 80

    def fold(sales):
        panel = (
            get_model("naive", cleaning=False)
            .fit(panel_from_array(sales, "W"), 4)
            ._prepared(panel_from_array(sales, "W"))
            .panel
        )
        folds = Folds(horizon=4, cutoffs=[80], series=np.array([1, 4]))
        return get_model(name, budget="quick")._forecast_folds(with_cache(panel), folds)[0]

    plain, tripled = fold(sales), fold(np.where(later, 3 * sales, sales))
    np.testing.assert_allclose(tripled.mean, plain.mean, rtol=1e-5)
    assert plain.dates[0] == pd.Timestamp("2022-01-03") + pd.Timedelta(weeks=80) and len(plain.keys) == 2
