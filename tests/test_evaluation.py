"""Distributions, metrics and backtests against independent answers."""

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from retail_nbdev import InputError, backtest, get_model, load_model
from retail_nbdev.core.distribution import LEVELS, Distribution
from retail_nbdev.core.forecaster import MODEL_FILE
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.datasets.walmart import load_walmart
from retail_nbdev.evaluation.distribution_metrics import crps, pit
from retail_nbdev.experiments.fev_bench import FevTask


@given(seed=st.integers(0, 999), level=st.floats(0.0005, 0.9995), is_count=st.booleans())
def test_a_quantile_lies_between_its_cdf_bounds(seed, level, is_count):
    knots = np.sort(np.random.default_rng(seed).normal(2, 3, (20, len(LEVELS))), axis=-1).astype("f4")
    forecast = Distribution(knots, knots.mean(axis=-1), np.array(is_count))
    below, at_most = forecast.cdf_bounds(forecast.quantile(level))
    assert (below <= level + 1e-3).all() and (at_most >= level - 1e-3).all()


def test_crps_of_a_skewed_distribution():
    actual = np.random.default_rng(0).lognormal(2, 0.6, 2000)
    knots = np.tile(stats.lognorm.ppf(LEVELS, 0.6, scale=np.exp(2)), (2000, 1))
    expected = scoringrules.crps_lognormal(actual, 2, 0.6).mean()
    assert crps(actual, Distribution(knots, actual, np.array(False))) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("rate", [0.1, 2, 50])
def test_a_baseline_is_calibrated_on_poisson_demand(rate):
    panel = panel_from_array(np.random.default_rng(0).poisson(rate, (200, 200)))
    result = backtest(get_model("moving_average"), panel, 7)
    assert stats.kstest(pit(result.actual, result.predicted), "uniform").statistic < 0.05


def test_a_backtest_worked_by_hand():
    panel = panel_from_array([[2, 4, 6, 0, 10, np.nan], [np.nan, np.nan, np.nan, 3, 3, 3]])
    result = backtest(get_model("naive"), panel, 2, cutoffs=[2, "2022-01-06"])
    cells = result.cells()
    assert cells.actual.tolist() == [6, 0, 10, 3, 3] and cells["mean"].tolist() == [4, 4, 0, 3, 3]
    scores = result.scores()
    assert scores.rmse == pytest.approx(np.sqrt((4 + 16 + 100) / 5)) and scores.bias == pytest.approx(
        14 / 22 - 1
    )
    assert scores.mape_left_out == 1 and np.isfinite(scores).all()


def test_fev_benchs_naive_row(real_data):
    task = FevTask(load_walmart(real_data))
    assert len(task.cutoffs) == 2936
    np.testing.assert_allclose(task.scores(task.naive()), [2.0341239, 0.3075011, 1.5240931], atol=1e-6)


def test_refit_sees_newer_errors():
    noise = np.random.default_rng(0).normal(size=(20, 300)) * np.where(np.arange(300) < 100, 1, 10)
    panel = panel_from_array(500 + noise.cumsum(axis=1) * (np.arange(300) >= 100) + noise)
    once, again = (
        backtest(get_model("naive"), panel, 20, cutoffs=[100, 280], refit=r) for r in (False, True)
    )
    np.testing.assert_array_equal(once.forecasts[0].knots, again.forecasts[0].knots)
    assert again.forecasts[1].quantile(0.9)[:, -1].mean() > once.forecasts[1].quantile(0.9)[:, -1].mean()


def test_a_damaged_or_newer_model_is_refused(tmp_path):
    get_model("naive").fit(panel_from_array([1, 2, 3]), 1).save(tmp_path)
    saved = (tmp_path / MODEL_FILE).read_bytes()
    for content, message in [
        (saved[:-9], "damaged"),
        (saved.replace(b'format\\": 1', b'format\\": 9'), "Upgrade"),
    ]:
        (tmp_path / MODEL_FILE).write_bytes(content)
        with pytest.raises(InputError, match=message):
            load_model(tmp_path)


@pytest.mark.slow
def test_the_reports_test_is_the_same_beside_the_fit(sales, tmp_path, monkeypatch):
    from contextlib import closing

    from retail_nbdev.pipeline import holdout
    from retail_nbdev.pipeline.job import run_job
    from retail_nbdev.pipeline.request import make_request

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(holdout, "cpu_count", lambda: 2)
    sales.to_csv(tmp_path / "sales.csv", index=False)
    with closing(holdout.HeadStart()) as head_start:
        job = run_job(
            make_request(sales=tmp_path / "sales.csv", horizon=7, out=tmp_path / "out"), head_start.begin
        )
        beside = holdout.backtests(job, head_start)["auto"]
    assert head_start.forecasts.done()
    np.testing.assert_allclose(
        beside.predicted.knots, holdout.backtests(job)["auto"].predicted.knots, rtol=1e-3
    )
