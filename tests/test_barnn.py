"""BARNN, its baselines and its data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX
from torch import nn

from retail_nbdev import InputError, get_model, read_sales
from retail_nbdev.core.count_distributions import negative_binomial_knots
from retail_nbdev.core.distribution import LEVELS, Distribution
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.data.windows import Windows
from retail_nbdev.datasets.future_sales import known_at, load_future_sales, simulate_catalogue
from retail_nbdev.evaluation.point_metrics import mae, rmse, rmsle
from retail_nbdev.models.arima import kalman_filter
from retail_nbdev.neural.barnn_layers import NOISES, local_noise
from retail_nbdev.neural.devices import seeded
from retail_nbdev.planning.order_up_to import order_up_to, replay

CATALOGUE = simulate_catalogue()[0]
HISTORY = known_at(CATALOGUE, 28)


def barnn(panel=HISTORY, horizon=2, **settings):
    return get_model("barnn", **{"budget": "quick", "steps": 10, "hidden": 8} | settings).fit(panel, horizon)


def test_copying_last_month_gives_the_papers_arima_row(real_data):
    panel = load_future_sales(real_data)
    assert (panel.n_series, panel.demand[:, :31].any(axis=1).sum(), panel.sales.sum(dtype=float)) == (
        424_124,
        406_188,
        3_648_206,
    )
    actual, last = panel.demand[:, 31], panel.demand[:, 30]
    assert [round(rmsle(actual, last), 4), round(rmse(actual, last), 3), round(mae(actual, last), 3)] == [
        0.2743,
        0.949,
        0.174,
    ]


def test_daily_and_monthly_files_give_the_same_panel(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2013-01-01", "2014-06-30")
    columns = {
        "date": rng.choice(days, 900),
        "shop_id": rng.integers(0, 3, 900),
        "item_id": rng.integers(0, 9, 900),
    }
    daily = pd.DataFrame(columns).assign(item_cnt_day=rng.choice([-1, 1, 1, 2], 900))
    monthly = (
        daily.assign(date=daily.date.dt.to_period("M").dt.start_time)
        .groupby(list(columns), as_index=False)
        .sum()
    )
    panels, folder = [], tmp_path / "future_sales"
    folder.mkdir()
    pd.DataFrame({"item_id": range(9), "item_category_id": [1, 2, 3] * 3}).to_csv(
        folder / "items.csv", index=False
    )
    for rows in (daily, monthly):
        rows.to_csv(folder / "sales_train.csv", index=False, date_format="%d.%m.%Y")
        panels.append(load_future_sales(tmp_path))
    panels.append(read_sales(folder / "sales_train.csv", gaps="zero"))  # with no flag for the dates
    for panel in panels:
        np.testing.assert_array_equal(panel.sales, panels[1].sales)
        assert panel.sales.sum() == daily.item_cnt_day.sum() and panel.n_periods == 18


@pytest.mark.parametrize("noise", NOISES)
def test_a_forecast_does_not_depend_on_its_batch(noise):
    model = barnn(noise=noise)
    every = Windows(np.arange(HISTORY.n_series), np.full(HISTORY.n_series, 28))
    whole, few = model.predict_windows(HISTORY, every), [1100, 5, 700]
    np.testing.assert_allclose(
        model.predict_windows(HISTORY, every.select(few)).mean, whole.mean[few], rtol=1e-4
    )
    paper = barnn(horizon=1, noise=noise, preset="paper", passes=3)
    np.testing.assert_allclose(
        paper.predict(HISTORY.select(few)).mean, paper.predict(HISTORY).mean[few], rtol=1e-4
    )


def test_pairs_that_sell_later_change_nothing():
    hindsight = CATALOGUE.until(28)
    with_them = barnn(hindsight).predict(hindsight).select(hindsight.has_history)
    np.testing.assert_allclose(with_them.mean, barnn().predict(HISTORY).mean, rtol=1e-4)


def test_local_noise_is_that_of_explicitly_perturbed_weights():
    with seeded(0, torch.device("cpu")), torch.no_grad():
        layer, x, alpha = nn.Linear(6, 2), torch.randn(6), 0.7
        ours = local_noise(torch.full((5000, 1), alpha), 5000)(layer, x.expand(5000, 1, 6))[:, 0]
        explicit = (alpha * layer.weight * (1 + torch.randn(5000, 2, 6))) @ x + layer.bias
    assert (stats.ks_2samp(ours, explicit).pvalue > 0.01).all()


def test_mixture_quantiles_are_exact():
    mean, dispersion = np.array([[0.2, 5], [3, 40]]), np.array([[0.5, 9], [2, 3]])
    cdf = stats.nbinom.cdf(np.arange(500)[:, None, None], dispersion, dispersion / (dispersion + mean)).mean(
        axis=1
    )
    ours = Distribution(negative_binomial_knots(mean, dispersion), mean.mean(axis=0), np.array(True))
    for level in LEVELS:
        assert ours.quantile(level).tolist() == (cdf < level).sum(axis=0).tolist()


def test_draws_are_fed_back():
    paths = barnn(steps=100).sample_paths(HISTORY, 30)
    errors = paths - paths.mean(axis=0)
    assert (paths % 1 == 0).all() and np.corrcoef(errors[..., 0].ravel(), errors[..., 1].ravel())[0, 1] > 0.1


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_sales_that_are_not_counts_get_another_head(preset):
    panel = replace(HISTORY, sales=HISTORY.sales * 0.37)
    model = barnn(panel, preset=preset)
    assert any("quantile head" in note for note in model.predict(panel).notes)
    with pytest.raises(InputError, match="only for counts"):
        model.sample_paths(panel)


def test_monte_carlo_dropout_is_on_only_with_passes():
    means = {}
    for passes, seed in [(1, 0), (1, 1), (3, 0), (3, 1)]:
        model = get_model("lstm", budget="quick", steps=20, dropout=0.5, passes=passes, counts=True).fit(
            HISTORY, 1
        )
        model.seed = seed
        means[passes, seed] = model.predict(HISTORY).mean
    assert np.array_equal(means[1, 0], means[1, 1]) and not np.array_equal(means[3, 0], means[3, 1])


@given(phi=st.floats(-0.95, 0.95), theta=st.floats(-0.99, 0.99), seed=st.integers(0, 99))
def test_arimas_likelihood_is_that_of_statsmodels(phi, theta, seed):
    rng = np.random.default_rng(seed)
    changes = np.where(rng.random(30) < 0.15, np.nan, rng.normal(size=30))
    theirs = SARIMAX(changes, order=(1, 0, 1), concentrate_scale=True).loglike([phi, theta])
    assert kalman_filter(changes[None], np.array(phi), np.array(theta)).log_likelihood[0] == pytest.approx(
        theirs, abs=1e-4
    )


@pytest.mark.filterwarnings("ignore")
def test_arimas_search_is_as_good_as_statsmodels_and_pooling_shares_it():
    noise = np.random.default_rng(0).normal(size=(15, 120))
    panel = panel_from_array(100 + lfilter([1, -0.6], [1, 0.3], noise).cumsum(axis=1))
    changes = np.diff(panel.sales.astype(float))
    own, pooled = (get_model("arima", pooled=p).fit(panel, 1).state["parameters"] for p in (False, True))
    theirs = np.array([SARIMAX(row, order=(1, 0, 1)).fit(disp=False).llf for row in changes])
    assert (kalman_filter(changes, *own[:, :-1]).log_likelihood > theirs - 0.05).all()
    assert pooled.ravel() == pytest.approx([-0.3, -0.6], abs=0.06)


@pytest.mark.parametrize("lead_time", [0, 2])
def test_a_replayed_policy_reaches_its_target(lead_time):
    rng = np.random.default_rng(0)
    level = order_up_to(rng.poisson(50, (4000, 1, 3)), lead_time, 0.95)
    result = replay(np.full((200, 60), level), rng.poisson(50, (200, 60)), lead_time)
    assert 0.94 < result["periods served"] < 0.975
    assert result["stock held"] == pytest.approx(level[0] - 50 * (lead_time + 1), abs=1.5)
