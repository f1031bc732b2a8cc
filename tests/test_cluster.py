"""A real Dask scheduler and two worker processes on loopback give what one process gives."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client, LocalCluster

from retail_nbdev import InputError, get_model, read_sales, use_cluster
from retail_nbdev.data.panel import tidy
from retail_nbdev.datasets.simulated_shop import simulate_shop
from retail_nbdev.pipeline import job
from retail_nbdev.runtime import cluster as cluster_module

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def chain(tmp_path):
    """A file for each of six stores."""
    rows = tidy(simulate_shop(stores=6, products=3, days=90).panel)[["store", "product", "ds", "y"]]
    (tmp_path / "chain").mkdir()
    for store, part in rows.groupby("store"):
        part.to_parquet(tmp_path / f"chain/{store}.parquet", index=False)
    rows[["store", "product"]].drop_duplicates().assign(on_hand=3).to_csv(tmp_path / "stock.csv", index=False)
    return rows


def forecast(cli, out, *flags):
    done = cli(
        *"forecast chain --horizon 3 --budget quick --no-report --stock stock.csv --totals product --out".split(),
        out,
        *flags,
    )
    assert done.returncode == 0, done.stderr
    return {path.name: path.read_bytes() for path in Path(out).glob("*.csv")}


def finished_tasks(client):
    return client.run_on_scheduler(
        lambda dask_scheduler: sum(p.state_counts["memory"] for p in dask_scheduler.task_prefixes.values())
    )


@pytest.mark.parametrize("model", ["sarima", "auto"])
def test_two_workers_write_what_one_process_writes(cli, chain, client, model, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    here, before = forecast(cli, "here", "--model", model), finished_tasks(client)
    assert forecast(cli, "there", "--model", model, "--scheduler", client.scheduler.address) == here
    assert finished_tasks(client) - before >= 12 and len(here) == 4  # each file is read, and then forecast


def test_workers_share_out_an_override_and_keep_the_run(cli, chain, client):
    first_day = chain.ds.max() + pd.Timedelta(days=1)
    Path("fair.csv").write_text(f"product,start,set\nBread,{first_day:%Y-%m-%d},900\n")
    flags = "--model croston --overrides fair.csv --track track --scheduler".split()
    forecast(cli, "there", *flags, client.scheduler.address)
    kept = pd.read_parquet("track").query("override != ''")
    assert kept.store.nunique() == 6 and kept.final_mean.sum() == pytest.approx(900)
    assert (kept.final_mean / kept.model_mean).std() < 1e-5


def test_a_folder_gives_what_one_file_gives(cli, chain):
    forecast(cli, "parts", "--model", "croston")
    panel = read_sales(chain)
    whole = get_model("croston").fit(panel, 3).predict(panel).to_frame()
    pd.testing.assert_frame_equal(
        pd.read_csv("parts/forecast.csv", parse_dates=["ds"]), whole, check_dtype=False, rtol=1e-5
    )


def test_a_killed_worker_loses_no_series_and_repeats_none(cli, chain, client, tmp_path):
    expected, killed = forecast(cli, "here", "--model", "sarima", "--scheduler", client.scheduler.address), []
    processes = client.run(os.getpid)

    def kill_a_busy_worker():
        for _ in range(6000):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy and list(tmp_path.glob("there/.unfinished/*/[0-9].safetensors")):
                os.kill(processes[busy[0]], signal.SIGKILL)
                return killed.append(busy[0])
            time.sleep(0.005)
        return None

    (killer := threading.Thread(target=kill_a_busy_worker)).start()
    assert forecast(cli, "there", "--model", "sarima", "--scheduler", client.scheduler.address) == expected
    killer.join()
    assert killed and killed[0] not in client.nthreads()
    client.wait_for_workers(2, timeout=60)


def test_a_stopped_run_goes_on_from_its_finished_partitions(cli, chain, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    expected, done, real = forecast(cli, "whole", "--model", "croston"), [], job.forecast_partition

    def stop_once(*arguments):
        done.append(arguments[-1])
        if len(done) == 4:
            raise InputError("stopped")
        return real(*arguments)

    monkeypatch.setattr(job, "forecast_partition", stop_once)
    with pytest.raises(AssertionError, match="stopped"):
        forecast(cli, "out", "--model", "croston")
    assert forecast(cli, "out", "--model", "croston") == expected and done == [0, 1, 2, 3, 3, 4, 5]
    assert not Path("out/.unfinished").exists()


def test_a_series_in_two_files_is_refused(cli, chain):
    chain[:50].to_parquet("chain/again.parquet")
    done = cli("forecast", "chain", "--id", "store,product", "--no-report")
    assert done.returncode == 2 and "hold the same series" in done.stderr


def test_a_scheduler_that_does_not_answer(cli):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        silent.listen()
        done = cli("forecast", "--no-report", "--scheduler", f"127.0.0.1:{silent.getsockname()[1]}")
    assert done.returncode == 2 and "No Dask scheduler answers" in done.stderr


def test_a_worker_with_another_release(client, monkeypatch):
    monkeypatch.setattr(cluster_module, "release", lambda: "0.0.1")
    with pytest.raises(InputError, match="this machine has 0.0.1"), use_cluster(client):
        pass


def test_without_the_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cli("forecast", "--no-report", "--model", "naive").returncode == 0
    done = cli("forecast", "--no-report", "--scheduler", "local")
    assert done.returncode == 2 and "[cluster]" in done.stderr
