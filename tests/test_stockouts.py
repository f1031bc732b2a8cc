"""Every method that reads a panel treats its stock-outs as `predict` does, and none looks ahead to do so."""

from dataclasses import replace

import numpy as np
import pytest

from retail_nbdev import get_model
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.data.windows import Windows, windows_between

rng = np.random.default_rng(0)
OUT = (rng.random((6, 140)) < 0.25) | (np.arange(140) >= 137)
PANEL = replace(panel_from_array(rng.poisson(20, OUT.shape) * ~OUT), stockouts=OUT)
LATER_IS_LARGER = replace(PANEL, sales=PANEL.sales * np.where(np.arange(140) >= 120, 5, 1).astype("f4"))


def network(name):
    return get_model(name, budget="quick", steps=20)


def test_fed_back_paths_are_of_demand():
    model = network("barnn").fit(PANEL, 3)
    assert model.sample_paths(PANEL, 10).mean() == pytest.approx(20, rel=0.15)
    assert model.variance_parts(PANEL, 3)["mean"].mean() == pytest.approx(20, rel=0.15)


def test_residuals_are_of_demand():
    model = get_model("sarima", order=(1, 0, 0)).fit(PANEL, 3)
    assert np.concatenate(list(model.residuals(PANEL).values())).std() == pytest.approx(1, abs=0.15)


def test_a_window_is_forecast_as_the_panel_that_ends_at_its_origin():
    model, windows = (
        network("lstm").fit(PANEL, 3),
        Windows(np.array([4, 0, 2, 1]), np.array([140, 120, 90, 120])),
    )
    expected = [model.predict(PANEL.until(o)).mean[s] for s, o in zip(windows.series, windows.origin)]
    np.testing.assert_allclose(model.predict_windows(PANEL, windows).mean, expected, rtol=1e-4)


def test_sales_after_the_last_window_do_not_reach_the_fit():
    windows = windows_between(PANEL, 3, 20, 100), windows_between(PANEL, 3, 100, 120)
    fits = (network("lstm").fit_windows(panel, 3, *windows) for panel in (PANEL, LATER_IS_LARGER))
    np.testing.assert_equal(*(model.state["weights"] for model in fits))
