import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from retail_nbdev.cli import main
from retail_nbdev.runtime.messages import log

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("RETAIL_DATA"):
        pytest.skip("needs the Kaggle data: set RETAIL_DATA to the folder that holds walmart/ and the others")
    return Path(os.environ["RETAIL_DATA"]).resolve()


@pytest.fixture
def run(tmp_path):
    """Run a program of this environment in the test's folder."""

    def run_program(*words, program="retail-nbdev", **env):
        scripts = Path(sys.executable).parent
        env = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"} | env
        command = [scripts / program, *map(str, words)]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=False)

    return run_program


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command line in the test's folder and in this process, which saves its start-up."""

    def run_command(*words):
        monkeypatch.setattr(sys, "argv", ["retail-nbdev", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(words, stop.value.code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(log, "handlers", [])
    level = log.level
    with patch.dict(os.environ):
        yield run_command
    log.setLevel(level)


@pytest.fixture
def sales():
    """Ten weeks of daily sales of two items in two stores, as a long table."""
    days = pd.date_range("2024-01-01", periods=70)
    index = pd.MultiIndex.from_product([["1", "2"], ["jam", "tea"], days], names=["store", "item", "date"])
    return index.to_frame(index=False).assign(units=np.random.default_rng(0).poisson(20, len(index)))


@pytest.fixture(scope="module")
def browser():
    if not (
        program := shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    ):
        pytest.skip("needs Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as opened:
        yield opened


@pytest.fixture(scope="session")
def hub_weights():
    """Chronos-2's weights. Tests that need them skip without the extra or a network."""
    from retail_nbdev import InputError
    from retail_nbdev.neural.pretrained_weights import find_weights

    try:
        return find_weights("amazon/chronos-2")
    except InputError as error:
        pytest.skip(str(error))
