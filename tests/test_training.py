"""The shared training loop: resuming and stopping."""

import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from retail_nbdev import InputError, get_model, load_model, simulate_shop
from retail_nbdev.models import mixer
from retail_nbdev.neural import batch_memory, training_loop
from retail_nbdev.neural.batch_memory import BatchLimit
from retail_nbdev.neural.batches import Batch, weighted_mean
from retail_nbdev.neural.network import Network
from retail_nbdev.neural.training_loop import Schedule, train
from retail_nbdev.runtime.fingerprints import checkpoint_folder
from retail_nbdev.runtime.saving import read_tree

SHOP = simulate_shop(stores=2, products=4, days=160).panel


def train_a_weight(loss, schedule, validate=None):
    weight = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(weight.weight)
    curve = train(
        weight,
        range,
        lambda _: loss(weight.weight.sum()),
        schedule,
        validate and (lambda: validate(weight.weight.item())),
    )
    return weight.weight.item(), curve


def test_early_stopping_keeps_the_best_weights():
    schedule = Schedule(
        100, rate=0.1, final_rate=0.1, checks=20, patience=2
    )  # the weight grows by 0.5 a check
    weight, curve = train_a_weight(lambda w: -w, schedule, validate=lambda w: abs(w - 1.6))
    assert weight == pytest.approx(1.5, abs=1e-3) and [check["step"] for check in curve] == [
        5,
        10,
        15,
        20,
        25,
    ]


def test_a_loss_that_is_not_finite_is_an_error():
    with pytest.raises(InputError, match="not finite by step 2"):
        train_a_weight(lambda w: (w - 1).log(), Schedule(20))


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    code = """
import sys, retail_nbdev as rn
from retail_nbdev.runtime.fingerprints import checkpoints
panel = rn.simulate_shop(stores=1, days=160).panel
for name in sys.argv[1:]:
    with checkpoints(name + "-checkpoints"):
        rn.get_model("gensale", budget="quick", steps=100).fit(panel, 14).save(name)
"""
    killed = subprocess.Popen([sys.executable, "-c", code, "resumed"], cwd=tmp_path)
    while killed.poll() is None and len(list(tmp_path.glob("resumed-checkpoints/checkpoint-*"))) < 2:
        time.sleep(0.01)  # until the second phase has saved its first checkpoint
    killed.kill()
    assert killed.wait() != 0 and not (tmp_path / "resumed").exists()
    curves = [
        read_tree(path)["record"]["curve"] for path in tmp_path.glob("resumed-checkpoints/checkpoint-*")
    ]
    subprocess.run([sys.executable, "-c", code, "resumed", "whole"], cwd=tmp_path, check=True)
    resumed, whole = (load_model(tmp_path / name) for name in ("resumed", "whole"))
    assert {check["seconds"] for curve in curves for check in curve} < set(
        resumed.curves.seconds
    )  # not redone
    for name, weights in whole.state["weights"].items():
        np.testing.assert_array_equal(resumed.state["weights"][name], weights)
    assert not list(tmp_path.glob("*/checkpoint-*"))


def test_a_model_saved_for_a_gpu_opens_on_any_machine(tmp_path):
    model = get_model("gensale", budget="quick", steps=2).fit(SHOP, 7)
    expected, model.device = model.predict(SHOP).mean, "cuda"
    model.save(tmp_path)
    np.testing.assert_allclose(load_model(tmp_path).predict(SHOP).mean, expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("setting", ["steps", "hidden"])
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("name", ["barnn", "gensale", "seq2seq", "transformer"])
def test_a_size_under_one_is_refused(name, preset, setting):
    with pytest.raises(InputError, match=f"{setting} must be a whole number"):
        get_model(name, preset=preset, **{setting: -5}).fit(SHOP, 3)


def mixer_weights(panel=SHOP, **settings):
    model = get_model("mixer", **{"budget": "quick", "rows": 500} | settings).fit(panel, 3)
    return np.concatenate([array.ravel() for array in model.state["weights"].values()])


def test_how_often_the_mixer_saves_does_not_change_it(monkeypatch):
    once = mixer_weights()
    monkeypatch.setattr(mixer, "_STEPS_PER_CHECKPOINT", 30)
    np.testing.assert_array_equal(mixer_weights(), once)


def test_the_mixer_resumes_only_its_own_training(tmp_path):
    model = get_model("mixer", budget="quick", rows=500)
    examples = model._examples(SHOP, 3)
    matrix = examples.features.matrix.copy()
    matrix[7, 0] += 1
    token = checkpoint_folder.set(tmp_path)
    try:
        first = model._learn(examples)
        model._learn(examples)
        assert len(list(tmp_path.iterdir())) == 1
        model._learn_on(examples, first)
        model._learn(examples._replace(features=examples.features._replace(matrix=matrix)))
        model._learn(examples._replace(ratio=examples.ratio * 2))
        replace(model, seed=1)._learn(examples)
    finally:
        checkpoint_folder.reset(token)
    assert len(list(tmp_path.iterdir())) == 5


def test_the_pieces_of_a_batch_give_the_gradient_of_the_whole():
    numbers = torch.rand(2, 11, 1, generator=torch.Generator().manual_seed(0))
    batch = Batch._make([numbers[0]] * len(Batch._fields))._replace(weight=numbers[1])
    line = nn.Linear(1, 1)
    optimiser = training_loop._Adam(line, Schedule(1))

    def loss_and_gradient(pieces):
        loss = training_loop._backward(
            lambda piece: weighted_mean(line(piece.target) ** 2, piece), optimiser, False, pieces
        )
        return loss.item(), line.weight.grad.item()

    assert BatchLimit(4).run(loss_and_gradient, batch) == pytest.approx(loss_and_gradient([batch]), rel=1e-5)


def test_batches_are_bounded_by_memory(monkeypatch):
    sizes, describe = [], Network.describe

    def counting(network, batch):
        sizes.append(len(batch.target))
        return describe(network, batch)

    def forecast():
        return get_model("transformer", budget="quick", steps=1, lookback=8).fit(SHOP, 3).predict(SHOP).mean

    expected = forecast()
    monkeypatch.setattr(Network, "describe", counting)
    monkeypatch.setattr(batch_memory, "_MOST_BYTES", 100_000)
    np.testing.assert_allclose(forecast(), expected, rtol=1e-4)
    assert 1 < max(sizes) < SHOP.n_series
