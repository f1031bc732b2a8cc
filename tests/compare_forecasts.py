"""Shows that a change to the code changes no forecast.

    python tests/compare_forecasts.py record build/forecasts     before the change
    python tests/compare_forecasts.py compare build/forecasts    after it; add patterns such as "barnn*" for some

Every model is fitted afresh on small panels. A fit is repeatable only on one machine, so the record is not committed.
"""

import sys
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from store_formats import CASES, FORMATS, sales_in

from retail_nbdev import get_model
from retail_nbdev.models.registry import MODELS

TIMINGS = ("seconds", "computing")
FITS = {f"{name}_on_{sales}": (name, sales, {}) for name in MODELS for sales in ("planned_W", "counts_M")}
FITS |= CASES | {
    "auto_standard": ("auto", "planned_M", {"budget": "standard"}),
    "arima_pooled": ("arima", "M", {"pooled": True}),
    "barnn_original": ("barnn", "counts_M", {"noise": "original"}),
    "barnn_static": ("barnn", "counts_M", {"noise": "static", "preset": "paper", "hidden": 8}),
    "barnn_none": ("barnn", "counts_M", {"noise": "none"}),
    "croston_classic": ("croston", "counts_M", {"variant": "classic"}),
    "gensale_augmented": ("gensale", "counts_M", {"augment": 0.5, "head": "gaussian"}),
    "gensale_joint": ("gensale", "M", {"joint": True, "attention": False}),
    "gensale_bare": ("gensale", "M", {"preset": "paper", "vae": False, "bidirectional": False}),
    "lstm_dropout": ("lstm", "M", {"dropout": 0.2, "passes": 3}),
    "sarima_set": ("sarima", "M", {"order": (1, 1, 0), "log": False}),
    "seq2seq_blind": ("seq2seq", "M", {"preset": "paper", "lookback": 0, "origins": "last"}),
    "transformer_fed_back": ("transformer", "M", {"feedback": True, "lookback": "all"}),
}


def leaves(tree, path=""):
    """The arrays and plain values of nested dicts and lists, by their paths."""
    if not isinstance(tree, dict | list | tuple):
        return {path: np.asarray("None" if tree is None else tree)}
    branches = tree.items() if isinstance(tree, dict) else enumerate(tree)
    found = {}
    for key, branch in branches:
        if key not in TIMINGS:
            found |= leaves(branch, f"{path}/{key}")
    return found


def fresh_results(name, sales, settings):
    """All that a fit saves, and all that its forecast holds."""
    panel = sales_in(FORMATS / "1", sales)
    model = get_model(name, **{"budget": "quick"} | settings).fit(panel, 3)
    forecast = model.predict(panel)
    parts = {part: getattr(forecast, part) for part in ("knots", "mean", "flags", "notes", "within")}
    return leaves(parts | {"paths": forecast.paths(3), "model": model.to_tree()})


def is_same(first, second):
    if first.dtype.kind != "f":
        return np.array_equal(first, second)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True)


def main(action, folder, *patterns):
    Path(folder).mkdir(parents=True, exist_ok=True)
    labels = [label for label in FITS if any(fnmatch(label, pattern) for pattern in patterns or ["*"])]
    changed = 0
    for label in labels:
        results, path = fresh_results(*FITS[label]), Path(folder, f"{label}.npz")
        if action == "record":
            np.savez_compressed(path, **results)
            continue
        recorded = dict(np.load(path))
        differing = sorted(results.keys() ^ recorded.keys())
        differing += [key for key in results if key in recorded and not is_same(results[key], recorded[key])]
        if differing:
            changed += 1
            print(f"{label} differs in {', '.join(differing[:5])}", flush=True)
    print(f"{len(labels)} fits, {changed} changed")
    return changed > 0 or not labels


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
