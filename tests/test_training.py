"""The shared training loop: resuming, stopping, and staying on the model's device."""

import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from retail_nbdev import InputError, get_model, load_model, simulate_shop
from retail_nbdev.data.windows import windows_between
from retail_nbdev.neural.training_loop import Schedule, train
from retail_nbdev.runtime.saving import read_tree

SHOP = simulate_shop(stores=2, products=4, days=160).panel
NETWORKS = [
    ("seq2seq", {}),
    ("seq2seq", {"preset": "paper"}),
    ("transformer", {}),
    ("transformer", {"preset": "paper"}),
    ("gensale", {}),
    ("gensale", {"preset": "paper", "hidden": 8}),
    ("gensale", {"head": "gaussian", "attention": False}),
    ("gensale", {"head": "negative_binomial", "vae": False}),
    ("lstm", {}),
    ("cnn_lstm", {"dropout": 0.1}),
    ("barnn", {}),
    ("barnn", {"preset": "paper", "hidden": 8}),
    ("barnn", {"noise": "original"}),
]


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


class Strays(TorchDispatchMode):
    """Records each operation that touches a tensor off the meta device, apart from plain numbers."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        result = operation(*arguments, **(keywords or {}))
        tensors = [leaf for leaf in tree_leaves([arguments, result]) if isinstance(leaf, torch.Tensor)]
        self.found += [
            operation for tensor in tensors if tensor.dim() and tensor.numel() and not tensor.is_meta
        ]
        return result


@pytest.mark.parametrize(("name", "settings"), NETWORKS, ids=str)
def test_no_tensor_is_made_off_the_device(name, settings):
    model = get_model(name, budget="quick", steps=1, lookback=8, **settings).fit(SHOP, 3)
    meta = torch.device("meta")
    network = model.network().to(meta).train().requires_grad_()
    draw = model._sampler(model._cutter(SHOP, model.state, meta), SHOP, windows_between(SHOP, 3, 0, 160))
    with Strays() as strays:
        batch = next(draw(1))
        losses = [part.loss(batch) for part in (network, getattr(network, "vae", None)) if part]
        sum(losses).backward()
    assert not strays.found and all(tensor.is_meta for tensor in batch)


@pytest.mark.skipif(
    not (torch.cuda.is_available() or torch.backends.mps.is_available()), reason="needs a GPU"
)
@pytest.mark.parametrize(("name", "settings"), NETWORKS, ids=str)
def test_a_model_from_a_gpu_forecasts_the_same_on_a_cpu(name, settings, tmp_path):
    model = get_model(name, budget="quick", **settings).fit(SHOP, 7)
    model.save(tmp_path)
    opened = load_model(tmp_path)
    opened.device = "cpu"
    np.testing.assert_allclose(opened.predict(SHOP).mean, model.predict(SHOP).mean, rtol=0.01, atol=0.01)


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
