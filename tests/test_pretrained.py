"""Chronos alone and in `auto`: with small random weights from a folder, and with the real ones from the hub."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from retail_nbdev import InputError, get_model, load_model, simulate_shop
from retail_nbdev.core.distribution import DECILES
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.evaluation.point_metrics import wape
from retail_nbdev.neural import pretrained_weights
from retail_nbdev.neural.devices import find_device, seeded

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("chronos")]
PATCHES = {"context_length": 256, "input_patch_size": 16, "input_patch_stride": 16, "output_patch_size": 16}
OUTPUTS = {"quantiles": DECILES.tolist(), "max_output_patches": 4}
SMALL = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
SHOP = simulate_shop(stores=1, products=4, days=200)


@pytest.fixture(scope="module")
def small_weights(tmp_path_factory):
    chronos = pytest.importorskip("chronos")
    folder = tmp_path_factory.mktemp("weights")
    config = chronos.Chronos3Config(
        **SMALL, chronos_config=PATCHES | OUTPUTS, chronos_pipeline_class="Chronos3Pipeline"
    )
    with seeded(0, find_device("cpu")):
        chronos.Chronos3Model(config).save_pretrained(folder)
    return folder


def test_auto_gives_useless_weights_less_than_their_prior(small_weights, cli, sales, tmp_path):
    sales["units"] *= 1 + 4 * (sales.date.dt.day_of_week > 4)  # a pattern that random weights cannot see
    sales.to_csv(tmp_path / "sales.csv", index=False)
    done = cli("forecast", "sales.csv", "--pretrained", small_weights, "--budget", "quick", "--no-report")
    assert done.returncode == 0, done.stderr
    assert load_model(tmp_path / "forecast").weights.get("chronos", 0) < 0.25


def test_a_history_too_short_to_backtest_keeps_the_prior(small_weights):
    model = get_model("auto", budget="quick", pretrained=str(small_weights))
    assert model.fit(panel_from_array([3, 4], "M"), 2).weights["chronos"] == pytest.approx(0.25)


def test_a_saved_model_refuses_other_weights(small_weights, tmp_path):
    folder = shutil.copytree(small_weights, tmp_path / "weights")
    model = get_model("chronos", pretrained=str(folder)).fit(SHOP.panel, 7)
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(
        load_model(tmp_path / "model").predict(SHOP.panel).knots, model.predict(SHOP.panel).knots
    )

    pretrained_weights.load_pipeline.cache_clear()
    with (folder / "model.safetensors").open("r+b") as file:
        file.seek(-4, 2)
        file.write(b"\1\1\1\1")
    with pytest.raises(InputError, match="no longer in"):
        load_model(tmp_path / "model").predict(SHOP.panel)


@pytest.mark.parametrize(
    "extra", [{"auto_map": {"AutoModel": "own.Model"}}, {"_attn_implementation": "who/kernel"}]
)
def test_weights_that_ask_for_code_are_refused(small_weights, tmp_path, extra):
    folder = shutil.copytree(small_weights, tmp_path / "weights")
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | extra))
    with pytest.raises(InputError, match="asks for code"):
        get_model("auto", pretrained=str(folder)).fit(SHOP.panel, 7)


def test_with_no_network_the_message_says_how_to_pass_a_folder(run, tmp_path):
    pytest.importorskip("chronos")
    done = run(
        "forecast", "--model", "chronos", "--no-report", HF_HUB_OFFLINE="1", HF_HUB_CACHE=str(tmp_path)
    )
    assert done.returncode == 2 and "--pretrained weights" in done.stderr and "Traceback" not in done.stderr


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(pretrained_weights, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '\.\[pretrained\]'"):
        get_model("auto", pretrained="amazon/chronos-2").fit(SHOP.panel, 7)


@pytest.mark.parametrize("flags", [["--model", "boosted"], ["--from-model", "earlier"]])
def test_the_flag_is_refused_where_it_would_do_nothing(cli, flags):
    done = cli("forecast", "--pretrained", "amazon/chronos-2", *flags, "--no-report")
    assert done.returncode == 2 and "--pretrained" in done.stderr


def test_the_real_weights_follow_the_plan_and_are_recorded(hub_weights):
    rng = np.random.default_rng(0)
    promo = (rng.random((4, 214)) < 0.2).astype(float)
    demand = 40 * (1 + promo) * np.where(pd.date_range("2022-01-03", periods=214).day_of_week == 5, 1.5, 1)
    panel = panel_from_array(rng.poisson(demand[:, :200]), promo=promo)
    model = get_model("chronos").fit(panel, 14)
    assert wape(demand[:, 200:], model.predict(panel).mean) < 0.12  # without the plan it is about 0.25
    assert model.state["weights"] == hub_weights and len(hub_weights["revision"]) == 40
