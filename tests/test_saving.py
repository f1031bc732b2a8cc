"""What was stored opens in every later release, and a save that fails leaves the earlier one whole."""

import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from store_formats import FORMATS, forecast_of, train_a_line

from retail_nbdev import InputError, get_model, load_model, read_sales
from retail_nbdev.models.registry import MODELS
from retail_nbdev.runtime.saving import FORMAT, read_tree

STORED = sorted(path.parent for path in FORMATS.glob("*/*/model.safetensors"))


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_stored_model_opens_and_forecasts_as_it_did(folder, request):
    is_pretrained = "chronos" in folder.name
    if is_pretrained:
        request.getfixturevalue("hub_weights")
    made = forecast_of(load_model(folder), folder)
    np.testing.assert_allclose(
        made, pd.read_csv(folder / "forecast.csv"), rtol=0.03 if is_pretrained else 2e-3
    )  # some CPUs use bfloat16


@pytest.mark.parametrize(
    "stored", sorted(FORMATS.glob("*/checkpoint.safetensors")), ids=lambda path: path.parent.name
)
def test_a_stored_checkpoint_goes_on_to_the_same_weights(stored, tmp_path):
    resumed, curve = train_a_line(Path(shutil.copy(stored, tmp_path)))
    assert curve[:2] == read_tree(stored)["record"]["curve"] and len(curve) == 4
    np.testing.assert_allclose(resumed, train_a_line(None)[0], rtol=1e-5)


def test_every_format_and_every_model_is_stored():
    assert {folder.parent.name for folder in STORED} == {str(number) for number in range(1, FORMAT + 1)}
    assert {load_model(folder).name for folder in STORED} == set(MODELS)


def test_a_saved_file_is_json_and_arrays(sales, tmp_path):
    get_model("croston").fit(read_sales(sales), 2).save(tmp_path)
    data = (tmp_path / "model.safetensors").read_bytes()
    header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
    assert json.loads(header["__metadata__"]["json"])["format"] == FORMAT


def test_no_changed_byte_goes_unnoticed(sales, tmp_path):
    panel, path = read_sales(sales), tmp_path / "model.safetensors"
    (model := get_model("croston").fit(panel, 2)).save(tmp_path)
    data = path.read_bytes()
    for place in range(0, len(data), 7):
        path.write_bytes(data[:place] + bytes([data[place] ^ 2]) + data[place + 1 :])
        with pytest.raises(InputError, match="damaged|Upgrade"):
            load_model(tmp_path)
    path.write_bytes(data)
    np.testing.assert_array_equal(load_model(tmp_path).predict(panel).knots, model.predict(panel).knots)


KILLED = """
import os, pathlib, signal, sys
import retail_nbdev as rn

def write_half(path, data):
    with path.open("wb") as file:
        file.write(data[: len(data) // 2])
    os.kill(os.getpid(), signal.SIGKILL)

pathlib.Path.write_bytes = write_half
rn.get_model("naive").fit(rn.simulate_shop(days=30).panel, 9).save(sys.argv[1])
"""


def test_a_save_that_is_killed_halfway_leaves_the_earlier_model(sales, tmp_path):
    get_model("croston").fit(read_sales(sales), 2).save(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], check=False).returncode == -signal.SIGKILL
    assert load_model(tmp_path).name == "croston"


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_ctrl_c_or_a_full_disk_leaves_the_earlier_result(cli, sales, tmp_path, monkeypatch, fault):
    def files():
        return {path: path.read_bytes() for path in (tmp_path / "forecast").rglob("*") if path.is_file()}

    def fail(*_):
        raise fault

    sales.to_csv("sales.csv", index=False)
    cli("forecast", "sales.csv", "--model", "naive", "--no-report")
    earlier = files()
    monkeypatch.setattr(Path, "write_bytes", fail)  # the forecast is written by now, and the model is not
    done = cli("forecast", "sales.csv", "--model", "croston", "--no-report")
    assert done.returncode and len(earlier) == 3 and files() == earlier
    assert isinstance(fault, KeyboardInterrupt) or (done.returncode == 2 and "No room" in done.stderr)
