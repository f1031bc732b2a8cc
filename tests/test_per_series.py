"""SARIMA, SARIMAX and Prophet against their libraries, planted lifts, and series that they cannot fit."""

import numpy as np
import pandas as pd
import prophet
import pytest
from scipy.stats import norm
from statsmodels.tsa.statespace.sarimax import SARIMAX

from retail_nbdev import get_model, simulate_shop
from retail_nbdev.data.panel import panel_from_array, tidy
from retail_nbdev.planning.scenarios import Change, Scenario, run_scenario

RNG = np.random.default_rng(0)
PROMO = (RNG.random(207) < 0.2).astype(float)
SALES = (
    100
    + np.resize([0, 2, 5, 9, 20, 30, 8], 207)
    + 25 * PROMO
    + np.convolve(RNG.normal(0, 3, 209), [1, 0.6, 0.3], "valid")
)[:200]
PANEL = panel_from_array(SALES, start="2022-06-01", promo=PROMO)  # no Easter in these dates


def spread(forecast):
    return (forecast.quantile(norm.cdf(1)) - forecast.median)[0]


@pytest.mark.parametrize("name", ["sarima", "sarimax"])
@pytest.mark.parametrize("difference_first", [True, False])
def test_sarima_agrees_with_statsmodels(name, difference_first):
    orders = {"order": (1, 0, 1), "seasonal_order": (0, 1, 1, 7)}
    ours = (
        get_model(name, **orders, log=False, difference_first=difference_first).fit(PANEL, 7).predict(PANEL)
    )
    past, ahead = (PROMO[:200], PROMO[200:]) if name == "sarimax" else (None, None)
    direct = SARIMAX(SALES, past, **orders).fit(disp=False, maxiter=200).get_forecast(7, exog=ahead)
    np.testing.assert_allclose(ours.mean[0], direct.predicted_mean, rtol=0.002)
    np.testing.assert_allclose(spread(ours), direct.se_mean, rtol=0.02)


def test_the_log_scale_agrees_with_statsmodels_on_logs():
    ours, unit = get_model("sarima", order=(1, 1, 0)).fit(PANEL, 7).predict(PANEL), 0.3 * SALES.mean()
    direct = SARIMAX(np.log1p(SALES / unit), order=(1, 1, 0)).fit(disp=False).get_forecast(7)
    np.testing.assert_allclose(
        ours.quantile(0.9)[0], unit * np.expm1(direct.conf_int(alpha=0.2)[:, 1]), rtol=0.002
    )
    np.testing.assert_allclose(ours.mean[0], ours.paths(20_000).mean(axis=0)[0], rtol=0.01)


def test_a_newer_panel_is_filtered_with_the_fitted_parameters():
    model = get_model("sarima", order=(2, 0, 0), log=False).fit(PANEL.until(150), 7)
    direct = SARIMAX(SALES[:150], order=(2, 0, 0), trend="c").fit(disp=False).append(SALES[150:])
    np.testing.assert_allclose(model.predict(PANEL).mean[0], direct.forecast(7), rtol=0.002)


def test_the_search_finds_a_yearly_season_in_weeks():
    rng = np.random.default_rng(1)
    year = rng.uniform(50, 150, 52)
    panel = panel_from_array(
        np.stack([np.resize(year, 130), np.full(130, 100)]) + rng.normal(0, 3, (2, 130)), "W"
    )
    model = get_model("sarima").fit(panel, 8)
    assert [fit["spec"]["seasonal_order"][1] for fit in model.fits.values()] == [1, 0]
    assert np.abs(model.predict(panel).mean[0] - year[26:34]).mean() < 5


def test_prophet_agrees_with_prophet_and_is_silent(capfd, caplog):
    ours = get_model("prophet").fit(PANEL, 7).predict(PANEL)
    assert capfd.readouterr() == ("", "") and not caplog.records
    frame = pd.DataFrame({"ds": pd.date_range("2022-06-01", periods=207), "promo": PROMO})
    direct = (
        prophet.Prophet(uncertainty_samples=4000)
        .add_regressor("promo")
        .fit(frame[:200].assign(y=SALES))
        .predict(frame[200:])
    )
    np.testing.assert_allclose(ours.mean[0], direct.yhat, rtol=0.002)
    np.testing.assert_allclose(
        2 * norm.ppf(0.9) * spread(ours), direct.yhat_upper - direct.yhat_lower, rtol=0.08
    )


@pytest.mark.parametrize("name", ["sarimax", "prophet"])
def test_the_planted_promotion_lift_comes_back(name):
    shop = simulate_shop(stores=1, products=3, days=420)
    model = get_model(name).fit(shop.panel, 14)
    off = Scenario("off", [Change("promo", scale=0)]).apply(shop.panel, range(420, 434))
    outcome = run_scenario(model, off, Scenario("on", [Change("promo", add=1)]))
    planted = np.average(shop.lift, weights=outcome.base.sum(axis=(0, 2)))
    assert outcome.lift() == pytest.approx(planted, rel=0.2)


@pytest.mark.parametrize("name", ["sarimax", "prophet"])
def test_a_moving_holiday_and_its_run_up(name):
    dates = pd.date_range("2019-01-07", "2024-04-22", freq="7D")
    easters = pd.to_datetime(
        ["2019-04-21", "2020-04-12", "2021-04-04", "2022-04-17", "2023-04-09", "2024-03-31"]
    )
    expected, peak = np.full(len(dates), 100.0), dates.searchsorted(easters, "right") - 1
    expected[peak], expected[peak - 1] = 200, 150
    panel = panel_from_array(np.random.default_rng(0).normal(expected, 4)[:-8], "W", "2019-01-07")
    np.testing.assert_allclose(get_model(name).fit(panel, 8).predict(panel).mean[0], expected[-8:], rtol=0.1)


@pytest.mark.parametrize("name", ["sarima", "prophet"])
def test_workers_change_nothing(name, monkeypatch):
    panel, forecasts = simulate_shop(stores=1, products=5, days=90).panel, []
    for workers, worth_it in ((1, np.inf), (2, 0)):
        monkeypatch.setattr("retail_nbdev.models.base_per_series._WORTH_WORKERS", worth_it)
        forecasts.append(get_model(name, workers=workers).fit(panel, 7).predict(panel))
    np.testing.assert_array_equal(forecasts[0].knots, forecasts[1].knots)


@pytest.mark.parametrize("name", ["sarima", "sarimax", "prophet", "lstm", "cnn_lstm"])
def test_awkward_series_finish_and_each_fallback_is_named(name, cli, tmp_path):
    rows = {
        "good": SALES,
        "flat": 0 * SALES + 5,
        "zeros": 0 * SALES,
        "new": np.r_[np.full(197, np.nan), 4, 6, 5],
    }
    table = tidy(panel_from_array(np.stack(list(rows.values())), promo=PROMO, offer=2 * PROMO))
    table.assign(unique_id=np.array(list(rows))[table.unique_id.astype(int)]).to_csv(
        tmp_path / "sales.csv", index=False
    )
    flags = f"--known promo,offer --horizon 7 --model {name} --budget quick" + " --no-report" * (
        name != "sarimax"
    )
    done = cli("forecast", "sales.csv", *flags.split())
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(tmp_path / "forecast/forecast.csv").notna().all(axis=None)
    assert name == "sarima" or 'copy of another column: "offer"' in done.stderr
    if "lstm" not in name:  # the networks mask what is missing, and need no fallback
        assert f"2 series: {name} fell back to moving_average: constant" in done.stderr
    if name == "sarimax":
        page = "".join((tmp_path / "forecast/report.html").read_text().split())
        for series, reason in {"flat": "constant", "zeros": "constant", "new": "tooshort"}.items():
            assert f"<td>{series}</td><td>{name}fellbacktomoving_average:{reason}</td>" in page
