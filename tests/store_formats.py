"""Stores what tests/formats lacks for the current format. What is there is never written again."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from retail_nbdev import get_model, read_sales
from retail_nbdev.core.saving import FORMAT
from retail_nbdev.models.registry import MODELS
from retail_nbdev.training.loop import Schedule, train

FORMATS = Path(__file__).parent / "formats"
CASES = {name: (name, "D", {}) for name in MODELS}
CASES |= {f"{name}_paper": (name, "D", {"preset": "paper", "hidden": 8}) for name in ("gensale", "barnn")}
CASES |= {f"{name}_paper": (name, "D", {"preset": "paper"}) for name in ("seq2seq", "transformer")}
CASES |= {f"auto_{freq}": ("auto", freq, {"members": ["boosted", "mixer", "smoothing"]}) for freq in "WM"}


def simulated_sales(step, length):
    """Six series with a promotion that is planned for the last three periods."""
    index = pd.MultiIndex.from_product(
        [["A", "B"], ["jam", "rye", "tea"], pd.date_range("2021-01-01", periods=length, freq=step)]
    )
    rows = index.to_frame(index=False, name=["store", "item", "date"])
    rng = np.random.default_rng(0)
    promo, period = rng.random(len(rows)) < 0.2, rows.index % length
    units = rng.gamma(
        20,
        (1 + rows.index // length)
        * (1 + promo)
        * (2 + np.sin(rows.date.dt.month + rows.date.dt.day_of_week)),
    )
    return rows.assign(promo=promo.astype(int), units=np.where(period < length - 3, units.round(1), np.nan))


def sales_in(folder, freq):
    return read_sales(folder / f"sales_{freq}.csv", country="US")


def forecast_of(model, folder):
    return (
        model.predict(sales_in(folder, model.state["freq"])).to_frame([0.1, 0.5, 0.9]).select_dtypes("number")
    )


def train_a_line(checkpoint, stop_at=None):
    """The weights and the curve of a tiny network."""
    line, steps = torch.nn.Linear(2, 1), []
    for parameter in line.parameters():
        torch.nn.init.zeros_(parameter)

    def loss(_):
        steps.append(1)
        if len(steps) == stop_at:
            raise KeyboardInterrupt
        return (line(torch.eye(2))[:, 0] - torch.tensor([1.0, -2.0])).square().sum()

    curve = train(
        line,
        range,
        loss,
        Schedule(20, rate=0.1, checks=4),
        lambda: -line.weight[0, 0].item(),
        checkpoint=checkpoint,
    )
    return line.weight.detach().numpy(), curve


if __name__ == "__main__":
    (folder := FORMATS / str(FORMAT)).mkdir(parents=True, exist_ok=True)
    for freq, shape in {"D": ("D", 420), "W": ("7D", 120), "M": ("MS", 42)}.items():
        if not (path := folder / f"sales_{freq}.csv").exists():
            simulated_sales(*shape).to_csv(path, index=False)
    for label, (name, freq, settings) in CASES.items():
        if not (folder / label).exists():
            model = get_model(name, budget="quick", **settings).fit(sales_in(folder, freq), 3)
            model.save(folder / label)
            forecast_of(model, folder).to_csv(
                folder / label / "forecast.csv", index=False, float_format="%.6g"
            )
    if not (folder / "checkpoint.safetensors").exists():
        with contextlib.suppress(KeyboardInterrupt):
            train_a_line(folder / "checkpoint.safetensors", stop_at=11)
