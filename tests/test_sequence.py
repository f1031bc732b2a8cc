"""The decoders of seq2seq and the transformer, the origins that they train on, and Favorita's loader."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

from retail_nbdev import InputError, get_model, simulate_shop
from retail_nbdev.data.panel import panel_from_array
from retail_nbdev.data.windows import windows_between
from retail_nbdev.datasets.favorita import load_favorita
from retail_nbdev.datasets.favorita_stand_in import write_stand_in
from retail_nbdev.evaluation.point_metrics import rmsle
from retail_nbdev.experiments.log_baselines import log_baselines

SHOP = simulate_shop(stores=1, products=4, days=120).panel
FED_BACK = [{"preset": "paper"}, {"feedback": True}]


def network_and_batch(name, **settings):
    model = get_model(name, **{"budget": "quick", "steps": 15, "lookback": 14} | settings).fit(SHOP, 6)
    return model.network(), next(model.batches(SHOP, windows_between(SHOP, 6, 60, 100).at_most(8)))


@pytest.mark.parametrize("settings", FED_BACK, ids=str)
def test_the_decoder_cannot_see_a_later_step(settings):
    network, batch = network_and_batch("transformer", **settings)
    memory, sales, later = network.encode(batch), batch.target[:, :-1], torch.arange(6) >= 3
    changed = batch._replace(ahead=batch.ahead + later[:, None] * (torch.arange(6) > 3)[:, None])
    before = network.decode(memory, batch, sales)[1]
    after = network.decode(memory, changed, sales + 5 * later[:-1])[1]
    torch.testing.assert_close(before[:, :4], after[:, :4])  # the sale of step 3 is the input of step 4
    assert not torch.allclose(before[:, 4], after[:, 4])


@pytest.mark.parametrize("settings", FED_BACK, ids=str)
def test_step_by_step_decoding_equals_teacher_forcing_on_its_own_output(settings):
    network, batch = network_and_batch("transformer", **settings)
    own = network(batch)[1]
    torch.testing.assert_close(network.train()(batch._replace(target=own))[1], own)
    assert not torch.allclose(network(batch)[1], own)


@pytest.mark.parametrize("name", ["seq2seq", "transformer"])
@pytest.mark.parametrize("preset", ["paper", "default"])
def test_a_forecast_never_reads_the_target(name, preset):
    network, batch = network_and_batch(name, preset=preset)
    assert torch.equal(network(batch)[1], network(batch._replace(target=batch.target + 9))[1])


def test_the_history_has_the_length_that_was_asked_for():
    assert network_and_batch("seq2seq", preset="paper", lookback="all", steps=1)[1].past.shape[1] == 120
    network, batch = network_and_batch("seq2seq", preset="paper", lookback=0)
    assert torch.equal(network(batch)[1], network(batch._replace(past=batch.past + 1))[1])


@pytest.mark.parametrize("name", ["seq2seq", "transformer"])
def test_the_paper_preset_tells_large_series_apart(name):
    level = np.geomspace(2000, 20_000, 8)
    panel = panel_from_array(np.random.default_rng(0).poisson(level[:, None], (8, 80)))
    model = get_model(name, preset="paper", budget="quick", steps=100, lookback=7).fit(panel, 2)
    np.testing.assert_allclose(model.predict(panel).mean[:, 0], level, rtol=0.3)


@pytest.fixture
def kaggle(tmp_path):
    write_stand_in(tmp_path / "favorita", days=400)
    return tmp_path / "favorita"


def test_the_loader_agrees_with_a_pivot(kaggle):
    rows, panel = pd.read_csv(kaggle / "train.csv"), load_favorita(kaggle.parent)
    wide = rows.astype({"onpromotion": float}).pivot(index=["store_nbr", "item_nbr"], columns="date")
    np.testing.assert_array_equal(panel.sales, wide.unit_sales.fillna(0))
    np.testing.assert_array_equal(panel.known["onpromotion"].dense(), wide.onpromotion)
    assert len(panel.past["transactions"].values) == 3 and len(panel.past["oil"].values) == 1
    assert {"family", "perishable", "city"} <= set(panel.static) and not panel.notes


def test_a_zipped_part_without_items_or_promotions(kaggle):
    rows = pd.read_csv(kaggle / "train.csv").assign(onpromotion="")
    with zipfile.ZipFile(kaggle / "train.csv.zip", "w") as archive:
        archive.writestr("train.csv", rows.to_csv(index=False))
    for name in ("train", "items"):
        (kaggle / f"{name}.csv").unlink()
    panel = load_favorita(kaggle.parent, stores=[2])
    assert panel.sales.sum() == rows.query("store_nbr == 2").unit_sales.sum()
    assert "no promotions" in panel.notes[0] and "No item table" in panel.notes[1]


def test_another_file_is_refused(kaggle):
    (kaggle / "train.csv").write_text("date,sales\n2017-01-01,3\n")
    with pytest.raises(InputError, match="not Kaggle's train.csv"):
        load_favorita(kaggle.parent)


def test_the_baselines_on_the_real_data(real_data):
    panel = load_favorita(real_data, stores=(1, 25))
    if panel.n_series != 1000:
        pytest.skip("the figures are those of the 1,000 series of Godahewa et al.")
    points = log_baselines(panel.until("2017-07-30"), 16).values()
    assert [round(rmsle(panel.demand[:, -16:], point), 4) for point in points] == [0.6807, 0.6775]
