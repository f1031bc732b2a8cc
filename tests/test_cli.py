"""The command line and the report notebook, run as a user runs them."""

import json

import pandas as pd
import pytest

from retail_nbdev import load_model

QUANTILES = ["q0.05", *(f"q0.{tenth}" for tenth in range(1, 10)), "q0.95"]


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


@pytest.fixture(autouse=True)
def sales_file(sales, tmp_path):
    sales.to_csv(tmp_path / "sales.csv", index=False)


def test_the_report_and_no_report_write_the_same_forecast(run, sales, tmp_path):
    name = '<script>"Tea"</script> $5^$ *x*'
    sales.replace("tea", name).rename(columns={"units": "it's 007"}).to_csv(
        tmp_path / "sales.csv", index=False
    )
    other_kernel = tmp_path / "jupyter/kernels/python3"
    other_kernel.mkdir(parents=True)
    (other_kernel / "kernel.json").write_text(
        json.dumps({"argv": ["false"], "language": "python", "display_name": ""})
    )
    flags = [
        "forecast",
        "sales.csv",
        "--target",
        "it's 007",
        "--horizon",
        5,
        "--budget",
        "quick",
        "--out",
        "out",
    ]

    done = run(*flags, JUPYTER_PATH=str(tmp_path / "jupyter"))
    assert done.returncode == 0, done.stderr
    assert "Forecasting 5 days" in done.stderr and "report.html" in done.stdout
    full = contents(tmp_path / "out")
    assert set(full) == {
        "forecast.csv",
        "exceptions.csv",
        "leaderboard.csv",
        "plan.xlsx",
        "report.html",
        "report.ipynb",
        "model/model.safetensors",
    }
    forecast = pd.read_csv(tmp_path / "out/forecast.csv")
    assert list(forecast) == ["store", "item", "date", "mean", *QUANTILES]
    assert len(forecast) == 4 * 5 and set(forecast.item) == {"jam", name}
    page = full["report.html"].decode()
    assert "is the expected total of it&#x27;s 007" in page and page.count("data:image/png") == 4
    assert not any(text in page for text in (name, "http://", "https://", "import "))
    assert b"explorer-data" not in full["report.ipynb"]
    assert load_model(tmp_path / "out/model").horizon == 5

    (tmp_path / "out/mine.txt").write_text("keep")
    assert run(*flags, "--no-report").returncode == 0
    short = contents(tmp_path / "out")
    assert set(short) == {"forecast.csv", "exceptions.csv", "model/model.safetensors", "mine.txt"}
    assert short["forecast.csv"] == full["forecast.csv"]


@pytest.mark.slow
def test_papermill_alone_obeys_its_parameters(run, root, sales, tmp_path):
    sales.rename(columns={"units": "2024"}).assign(qty=1).to_csv(tmp_path / "sales.csv", index=False)
    parameters = {
        "sales": "sales.csv",
        "id": "store",
        "target": 2024,
        "horizon": 3,
        "model": "naive",
        "out": "there",
    }
    words = [word for name, value in parameters.items() for word in ("-p", name, value)]
    done = run(root / "nbs/studies/forecast.ipynb", "out.ipynb", *words, program="papermill")
    assert done.returncode == 0, done.stderr
    last_day = sales[sales.date == sales.date.max()].groupby("store").units.sum()
    assert pd.read_csv(tmp_path / "there/forecast.csv")["mean"].tolist() == last_day.repeat(3).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows", ["2024-01-01,4\n2024-02-01,6\n", "".join(f"2024-0{m}-01,0\n" for m in range(1, 9))]
)
def test_a_report_on_next_to_nothing(run, tmp_path, rows):
    (tmp_path / "tiny.csv").write_text("ds,y\n" + rows)
    done = run("forecast", "tiny.csv", "--horizon", 1)
    assert done.returncode == 0, done.stderr
    assert "Not tested" in (tmp_path / "forecast/report.html").read_text()


@pytest.mark.slow
def test_with_no_file_the_shop_is_labelled_as_simulated(run, tmp_path):
    done = run("forecast", "--model", "croston")
    assert done.returncode == 0, done.stderr
    assert "<h1>Sales forecast for a simulated shop" in (tmp_path / "forecast/report.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere.csv", "nowhere.csv: No such file"),
        ("sales.csv --target sold --no-report", 'no column "sold". Give --target one of'),
        ("sales.csv --target item --no-report", '"item" holds "jam" in row 2'),
        ("sales.csv --horizon 0 --no-report", "--horizon must be a whole number of 1 or more"),
        ("sales.csv --model best --no-report", "Choose from auto, naive"),
        ("sales.csv --country Narnia --no-report", "ISO code"),
        ("out/forecast.csv --no-report", "would be overwritten"),
    ],
)
def test_bad_input_gets_one_line_and_keeps_the_earlier_result(cli, tmp_path, words, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/forecast.csv").write_text("earlier")
    done = cli("forecast", *words.split(), "--out", "out")
    assert done.returncode == 2 and message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert contents(tmp_path / "out") == {"forecast.csv": b"earlier"}


def test_inspect(cli, sales, tmp_path):
    done = cli("inspect", "sales.csv", "--out", "tidy.csv")
    assert done.returncode == 0 and 'series named by "store", "item"' in done.stdout
    tidy = pd.read_csv(tmp_path / "tidy.csv")
    assert list(tidy)[:3] == ["unique_id", "ds", "y"] and tidy.y.tolist() == sales.units.tolist()
    assert cli("inspect", "sales.csv", "--out", "sales.csv").returncode == 2
