"""Each study runs on its simulated stand-in, and writes what the committed reports hold."""

import json

import pandas as pd
import pytest

from retail_nbdev.datasets.walmart import _stand_in
from retail_nbdev.experiments.study import STUDIES

# Tables that a study writes, and its committed report does not hold. Regenerating a report empties its entry.
NEWER_TABLES = {
    "decisions": ["contest.csv", "stock_game.csv"],
    "benchmark": ["fev_members.csv", "fev_retail.csv", "pretrained.csv"],
}


def names(folder, kind):
    return sorted(path.name for path in (folder / kind).iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STUDIES if name != "example"])
def test_a_study_on_its_stand_in(run, root, tmp_path, name):
    done = run("reproduce", name, "--budget", "quick", "--seed", 3, "--device", "cpu", RETAIL_DATA="")
    assert done.returncode == 0, done.stderr
    folder = tmp_path / "runs" / name
    assert not (tmp_path / "reports").exists()
    record = json.loads((folder / "run.json").read_text())
    assert (record["simulated"], record["budget"], record["seeds"][0], record["device"]) == (
        True,
        "quick",
        3,
        "cpu",
    )
    assert list(pd.read_csv(folder / "scores.csv")) == [
        "experiment",
        "model",
        "source",
        "metric",
        "value",
        "sd",
    ]
    assert all((pd.read_csv(path).data == "simulated").all() for path in (folder / "tables").iterdir())
    page = (folder / "report.html").read_text()
    assert "(simulated data)</h1>" in page and "The answer appears here" not in page
    assert names(folder, "figures") == names(root / "reports" / name, "figures")
    assert {*names(folder, "tables")} == {
        *names(root / "reports" / name, "tables"),
        *NEWER_TABLES.get(name, ()),
    }


@pytest.mark.parametrize("name", STUDIES)
def test_a_committed_report_is_from_the_real_data(root, name):
    record = json.loads((root / "reports" / name / "run.json").read_text())
    assert (record["simulated"], record["budget"]) == (False, "standard")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            "gensale_walmart --data nowhere",
            "https://www.kaggle.com/c/walmart-recruiting-store-sales-forecasting",
        ),
        ("gensale", "Choose from"),
        ("--budget quick --out reports", "kept for the real data"),
    ],
)
def test_bad_input(cli, tmp_path, monkeypatch, words, message):
    for name in ("RETAIL_DATA", "RETAIL_SCHEDULER"):
        monkeypatch.setenv(name, "")
    done = cli("reproduce", *words.split())
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_report_does_not_record_where_the_data_was(run, tmp_path):
    folder = tmp_path / "private/walmart"
    folder.mkdir(parents=True)
    for name, rows in _stand_in(stores=1, departments=4).items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    done = run("reproduce", "example", "--data", folder.parent, "--budget", "quick")
    assert done.returncode == 0, done.stderr
    assert not json.loads((tmp_path / "runs/example/run.json").read_text())["simulated"]
    assert "private" not in (tmp_path / "runs/example/report.ipynb").read_text()
