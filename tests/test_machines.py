"""What macOS, Windows, a small machine or a newer release does differently, with a stand-in for each."""

import errno
import importlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import lightgbm
import nbformat
import pandas as pd
import psutil
import pytest
import torch

from retail_nbdev import InputError, get_model, load_model, read_sales
from retail_nbdev.evaluation.tuning import tune
from retail_nbdev.experiments import profiling
from retail_nbdev.reporting.notebook_runner import run_notebook
from retail_nbdev.runtime import machine
from retail_nbdev.runtime.limits import within_memory
from retail_nbdev.runtime.parallel import run_all
from retail_nbdev.runtime.saving import staged, write_tree

needs_make = pytest.mark.skipif(not shutil.which("make"), reason="needs make")
ON_A_MAC = """
import platform, sys, retail_nbdev as rn, lightgbm, torch, threadpoolctl
from retail_nbdev.models import mixer
from retail_nbdev.runtime import machine

def openmp():
    return threadpoolctl.ThreadpoolController().select(user_api="openmp")

runtimes = openmp()
runtimes.lib_controllers = runtimes.lib_controllers * 2  # whether or not the wheels of this system share one
machine.platform, machine._openmp_runtimes = type("Mac", (), {"system": lambda: "Darwin"}), lambda *_: runtimes
seen = set()

def watched(function, threads):
    return lambda *arguments, **settings: seen.add((function.__name__, threads())) or function(*arguments, **settings)

most = lambda: max(library.num_threads for library in runtimes.lib_controllers)
lightgbm.train, lightgbm.Booster.predict = watched(lightgbm.train, most), watched(lightgbm.Booster.predict, most)
torch.Tensor.backward = watched(torch.Tensor.backward, torch.get_num_threads)
panel = rn.simulate_shop(stores=1, products=3, days=90).panel
for name, settings in {"auto": {"members": ["boosted", "mixer"]}, "lstm": {"steps": 1}}.items():
    torch.set_num_threads(4)
    with threadpoolctl.threadpool_limits(4):
        rn.get_model(name, budget="quick", **settings).fit(panel, 2).predict(panel)
print(sorted(seen))
"""


@pytest.mark.slow
def test_two_openmp_libraries_on_a_mac_start_no_threads(run):
    done = run("-c", ON_A_MAC, program="python")
    assert done.stdout.strip() == "[('backward', 1), ('predict', 1), ('train', 1)]", done.stderr


@pytest.mark.parametrize(("system", "copies"), [("Darwin", 1), ("Linux", 2)])
def test_elsewhere_the_threads_are_left_alone(monkeypatch, system, copies):
    runtimes = MagicMock(**{"__len__.return_value": copies})
    monkeypatch.setattr(machine.platform, "system", lambda: system)
    monkeypatch.setattr(machine, "_openmp_runtimes", lambda *_: runtimes)
    machine.avoid_openmp_clash()
    runtimes.limit.assert_not_called()


@pytest.mark.parametrize(
    ("own", "spins"), [({}, "3000"), ({"GOMP_SPINCOUNT": "7"}, "7"), ({"OMP_WAIT_POLICY": "ACTIVE"}, None)]
)
def test_threads_soon_sleep_unless_the_user_has_chosen(monkeypatch, own, spins):
    monkeypatch.setattr(machine, "os", SimpleNamespace(environ=dict(own)))
    machine.prepare_process()
    assert machine.os.environ.get("GOMP_SPINCOUNT") == spins


def test_a_mac_without_libomp(cli, monkeypatch, tmp_path):
    (tmp_path / "lightgbm.py").write_text("raise OSError('Library not loaded: @rpath/libomp.dylib\\nTried:')")
    importlib.import_module("retail_nbdev.models.boosted")
    monkeypatch.syspath_prepend(tmp_path)
    for name in (lightgbm.__name__, "retail_nbdev.models.boosted"):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform="darwin", stdout=None))
    done = cli("forecast", "--model", "boosted", "--no-report")
    assert done.returncode == 2 and "libomp.dylib). " in done.stderr and "brew install libomp" in done.stderr


@needs_make
def test_an_old_make_is_given_no_new_flag(root):
    def commands(*words):
        return subprocess.check_output(["make", "--dry-run", "test", *words], cwd=root, text=True)

    assert "--output-sync" not in commands(".FEATURES=target-specific order-only")  # as in make 3.81
    assert "--output-sync" in commands(".FEATURES=output-sync")


@needs_make
def test_make_reports_does_not_drop_the_peers(root, tmp_path):
    (tmp_path / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (tmp_path / "retail-nbdev").write_text("#!/bin/sh\necho reproduced\n")
    for program in tmp_path.iterdir():
        program.chmod(0o755)

    def make_reports(*words):
        command = ["make", "-s", "-o", ".venv/installed-dev", "reports", "RETAIL_DATA=x", f"BIN={tmp_path}"]
        return subprocess.run([*command, *words], cwd=root, capture_output=True, text=True)

    refused = make_reports("RETAIL_PEERS=")
    assert refused.returncode and "has statsforecast" in refused.stderr and not refused.stdout
    assert "reproduced" in make_reports("PEERS=none").stdout


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def hold_open(monkeypatch, held):
    """As on Windows, the file can be neither replaced, renamed nor removed."""

    def guarded(function):
        def call(*paths, **settings):
            if held in [Path(path).absolute() for path in paths]:
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **settings)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


def refuse(*_, **__):
    raise OSError(errno.EPERM, "The file system or the account does not allow links")


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("held", ["exceptions.csv", "model/model.safetensors", "totals.csv"])
def test_a_file_that_excel_has_open(cli, sales, tmp_path, monkeypatch, held, has_links):
    sales.to_csv("sales.csv", index=False)
    words = ["forecast", "sales.csv", "--no-report", "--why", "--model", "croston"]
    cli(*words, "--out", "expected")
    cli("forecast", "sales.csv", "--no-report", "--model", "naive", "--totals", "store")
    out = tmp_path / "forecast"
    earlier = contents(out)
    hold_open(monkeypatch, out / held)
    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    done = cli(*words)
    [kept] = out.glob("finished-*")
    assert (
        done.returncode == 2
        and f"{Path(held)} cannot be replaced" in done.stderr
        and kept.name in done.stderr
    )
    assert contents(kept).keys() == contents(tmp_path / "expected").keys()
    assert (kept / "forecast.csv").read_bytes() == (tmp_path / "expected/forecast.csv").read_bytes()
    shutil.move(kept, tmp_path)
    assert contents(out) == earlier


def test_a_single_file_that_is_open(tmp_path, monkeypatch):
    (tmp_path / "tidy.csv").write_text("earlier")
    hold_open(monkeypatch, tmp_path / "tidy.csv")
    with pytest.raises(InputError, match="tidy.csv cannot be replaced"), staged(tmp_path) as scratch:
        (scratch / "tidy.csv").write_text("new")
    assert sorted(contents(tmp_path).values()) == [b"earlier", b"new"]


def test_tuning_needs_no_symbolic_link(sales, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "symlink", refuse)
    space, journal = {"alpha": (0.05, 0.5)}, tmp_path / "journal"
    assert len(tune(get_model("croston"), space, read_sales(sales), 2, 1, 1, journal).trials) == 1


def test_peak_memory_on_windows(monkeypatch):
    monkeypatch.setattr(profiling, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=3 * 2**30))
    assert profiling.peak_memory() == 3


def test_torch_out_of_memory_is_a_refusal():
    with pytest.raises(InputError, match="not enough memory"), within_memory():
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="negative"), within_memory():
        torch.empty(-1)


def notebook_of(code, folder):
    kernel = {"kernelspec": {"name": "python3", "display_name": "python3", "language": "python"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)], metadata=kernel)
    nbformat.write(notebook, folder / "one.ipynb")
    return folder / "one.ipynb"


def test_the_kernel_imports_nothing_from_the_users_folder(tmp_path, monkeypatch):
    for name in ("holidays", "ipykernel_launcher", "ipykernel", "random"):
        (tmp_path / f"{name}.py").write_text("open('was run', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    code = (
        "import holidays, os, sys; assert holidays.US and '' not in sys.path and os.path.exists('random.py')"
    )
    run_notebook(notebook_of(code, tmp_path), {})
    assert not (tmp_path / "was run").exists()


def test_a_kernel_that_the_system_kills(tmp_path, capfd):
    with pytest.raises(InputError, match="not enough memory"):
        run_notebook(notebook_of("import os; os.kill(os.getpid(), 9)", tmp_path), {})
    assert "Traceback" not in capfd.readouterr().err


def test_a_process_that_the_system_kills():
    with pytest.raises(InputError, match="not enough memory"):
        run_all(signal.raise_signal, [signal.SIGTERM] * 2, "Dying", workers=2)


@pytest.mark.parametrize("newer", [{"settings": {"damping": 0.9}}, {"model": "damping"}])
def test_a_model_from_a_newer_release(sales, tmp_path, newer):
    tree = get_model("croston").fit(read_sales(sales), 2).to_tree()
    write_tree(tmp_path / "model.safetensors", tree | newer)
    with pytest.raises(InputError, match='"damping".*Upgrade retail_nbdev'):
        load_model(tmp_path)


def workbook(path, visible, hidden, hide):
    with pd.ExcelWriter(path, engine="xlsxwriter") as book:
        visible.to_excel(book, sheet_name="Front", index=False)
        hidden.to_excel(book, sheet_name="Copy", index=False)
        getattr(book.sheets["Copy"], hide)()
    return path


@pytest.mark.parametrize("hide", ["hide", "very_hidden"])
def test_a_visible_sheet_goes_before_a_hidden_one(sales, tmp_path, hide):
    path = workbook(tmp_path / "sales.xlsx", sales, sales.assign(units=1), hide)
    panel = read_sales(path)
    assert panel.sales.sum() == sales.units.sum() and '(hidden: "Copy")' in str(panel.notes)
    assert read_sales(path, sheet="Copy").sales.sum() == len(sales)


@pytest.mark.parametrize("front", [pd.DataFrame({"Notes": ["See the other file"]}), pd.DataFrame()])
def test_a_very_hidden_sheet_is_never_taken_for_the_sales(sales, tmp_path, front):
    with pytest.raises(InputError):
        read_sales(workbook(tmp_path / "very.xlsx", front, sales, "very_hidden"))
    assert read_sales(workbook(tmp_path / "plain.xlsx", front, sales, "hide")).n_series == 4


def test_a_name_outside_the_consoles_code_page(run, sales, tmp_path):
    sales.replace("jam", "\u8336").query("item != 'tea'").to_csv(tmp_path / "sales.csv", index=False)
    done = run("inspect", "sales.csv", "--id", "store,item", "--out", "tidy.csv", PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and "\\u8336" in done.stdout, done.stderr
    assert "\u8336" in (tmp_path / "tidy.csv").read_text(encoding="utf-8")


@pytest.mark.slow
def test_child_processes_import_nothing_from_the_users_folder(run, sales, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)
    (tmp_path / "joblib.py").write_text("open('was run', 'w')")
    (tmp_path / "stores").mkdir()
    for store, rows in sales.groupby("store"):
        rows.to_parquet(tmp_path / f"stores/{store}.parquet")
    done = run("inspect", "stores", "--id", "store,item")
    assert done.returncode == 0 and not (tmp_path / "was run").exists(), done.stderr
