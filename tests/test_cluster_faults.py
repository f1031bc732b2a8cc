"""Clusters as they are found: started empty, short of memory, behind TLS, mixed, and failing halfway.

The scheduler and the workers are processes with folders of their own, and the scheduler lacks this package.
"""

import json
import logging
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import MagicMock

import cloudpickle
import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster, Security, get_worker
from distributed.core import Status

from retail_nbdev import InputError, get_model, read_sales, simulate_shop, use_cluster
from retail_nbdev.experiments import cache, study
from retail_nbdev.experiments.cache import Fit
from retail_nbdev.neural.devices import find_device
from retail_nbdev.runtime import cluster as cluster_module
from retail_nbdev.runtime import cluster_connection, cluster_watch
from retail_nbdev.runtime.cluster import on_cluster, reachable
from retail_nbdev.runtime.messages import log

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster faults")]
NO_PACKAGE = "import sys; sys.modules['retail_nbdev'] = None"
STAND_IN = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import stand_in_gpu; stand_in_gpu.install()"
QUIET = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
SHOP = simulate_shop(stores=1, products=3, days=90).panel


class Hosts(ExitStack):
    """A scheduler on loopback, and the workers that a test adds."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.address = f"tcp://127.0.0.1:{port}"
        self.scheduler = self.start("scheduler", "scheduler", NO_PACKAGE, "--port", port)
        self.client = self.enter_context(Client(self.address, timeout=60, set_as_default=False))

    def start(self, name, program, prelude, *words):
        (self.folder / name).mkdir()
        code = f"{prelude}\nfrom distributed.cli.dask_{program} import main; main()"
        words = [*words, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-c", code, *map(str, words)]
        process = subprocess.Popen(command, cwd=self.folder / name, stderr=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def add_worker(self, name, *words, prelude=""):
        own = ["--name", name, "--local-directory", self.folder / name / "scratch"]
        plain = "--no-nanny --nthreads 1 --memory-limit 0".split()
        return self.start(name, "worker", prelude, self.address, *own, *plain, *words)

    def set_status(self, status, *names):
        def change(dask_worker):
            if dask_worker.name in names:
                dask_worker.status = status

        self.client.run(change)


@pytest.fixture(autouse=True)
def notes(monkeypatch):
    """The warnings that a run logs. Its waits are made short, and this module's functions are sent whole."""
    monkeypatch.setattr(cluster_module, "_SECONDS_BETWEEN_LOOKS", 0.1)
    monkeypatch.setattr(cluster_watch, "_WAIT_FOR_MEMORY", 1)
    monkeypatch.setattr(cluster_connection, "_CLIENT_TIMEOUT", 3)
    monkeypatch.setattr(log, "warning", (lines := []).append)
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    return lines


@pytest.fixture
def empty(tmp_path):
    with Hosts(tmp_path) as hosts:
        yield hosts


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A worker with the stand-in GPU, and one without."""
    with Hosts(tmp_path_factory.mktemp("hosts")) as hosts:
        hosts.add_worker("gpu", "--resources", "GPU=1", prelude=STAND_IN)
        hosts.add_worker("cpu")
        hosts.client.wait_for_workers(2, timeout=100)
        yield hosts


def worker_name(seconds=0):
    time.sleep(seconds)
    return get_worker().name


def test_a_queued_cluster_whose_workers_and_scheduler_are_then_lost(empty, notes, monkeypatch, capfd):
    with use_cluster(empty.address):
        worker = empty.add_worker("late", prelude="import time; time.sleep(1)")
        assert list(on_cluster(worker_name, [()] * 4)) == ["late"] * 4
        assert "no workers: waiting" in notes[0] and "--nworkers=-1 --nthreads 1" in notes[0]

        monkeypatch.setenv("RETAIL_WORKER_WAIT", "1")
        threading.Timer(0.3, worker.kill).start()
        with pytest.raises(InputError, match="no workers, after 1 seconds"):
            list(on_cluster(worker_name, [(60,)]))

        monkeypatch.delenv("RETAIL_WORKER_WAIT")
        empty.client.close()
        threading.Timer(0.3, empty.scheduler.kill).start()
        with pytest.raises(InputError, match="connection to the Dask scheduler was lost"):
            list(on_cluster(worker_name, [()]))
    assert "Traceback" not in capfd.readouterr().err


def test_a_late_worker_without_the_package(empty):
    with use_cluster(empty.address), pytest.raises(InputError, match="missing or older"):
        empty.add_worker("bare", prelude=NO_PACKAGE)
        list(on_cluster(abs, [(1,)]))


def test_an_adaptive_cluster():
    with LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, protocol="tcp://", **QUIET
    ) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        with use_cluster(cluster.scheduler_address):
            assert sorted(on_cluster(abs, [(-1,), (-2,)])) == [1, 2]


def test_a_worker_with_idle_threads_is_pointed_out(notes):
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, protocol="tcp://", **QUIET
        ) as cluster,
        use_cluster(cluster.scheduler_address),
    ):
        assert "one task at a time" in notes[0]


def pause_the_cpu_worker():
    worker = get_worker()
    if worker.name == "cpu":
        time.sleep(0.3)  # until its next task has arrived
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
    time.sleep(0.1)  # so that the other worker cannot finish all the tasks first
    return worker.name


async def stop_stealing(dask_scheduler):
    await dask_scheduler.extensions["stealing"].stop()


def test_paused_workers(mixed, notes):
    try:
        with use_cluster(mixed.address):
            mixed.client.run_on_scheduler(stop_stealing)
            names = list(on_cluster(pause_the_cpu_worker, [()] * 8))
            assert len(names) == 8 and names.count("cpu") <= 1  # its first task may be run again too

            mixed.set_status(Status.paused, "gpu")
            with pytest.raises(InputError, match="paused every worker.*--memory-limit"):
                list(on_cluster(worker_name, [()]))
            assert "paused every worker" in notes[-1]
    finally:
        mixed.set_status(Status.running, "cpu", "gpu")


def test_only_networks_wait_for_the_gpu_worker(mixed):
    models = [get_model(name) for name in ("lstm", "auto", "chronos", "sarima", "boosted")]
    models += [get_model("lstm", device="cpu"), get_model("auto", budget="quick")]
    needs = [cache._wants_gpu(Fit(model, SHOP, 2)) for model in models]
    assert needs == [True] * 3 + [False] * 4

    def numbered(number):
        return number, worker_name(0.2)

    with use_cluster(mixed.address):
        names = dict(on_cluster(numbered, [(number,) for number in range(7)], needs))
    assert {names[number] for number in range(3)} == {"gpu"} and "cpu" in names.values()


def process_id():
    return {"process": os.getpid()}


@pytest.mark.skipif(find_device().type != "cpu", reason="is about a client with no GPU")
def test_a_study_for_cuda_from_a_client_with_no_gpu(mixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RETAIL_SCHEDULER", mixed.address)
    monkeypatch.setattr(study, "display", MagicMock())
    monkeypatch.setattr(study, "show_progress", MagicMock())
    run = study.Study("example", "Example", None, "quick", 0, "cuda", "out")
    try:
        fitted = run.fit({"lstm": Fit(run.model("lstm", steps=2), SHOP, 2)})["lstm"]
        assert fitted.model.predict(SHOP).mean.shape == (3, 2)  # here, on the CPU
        assert run.measure(process_id, {"timed": ()}, alone=True).process.item() == os.getpid()
        run.record("none", pd.DataFrame({"wql": [1.0]}))
    finally:
        run.finish([])
    record = json.loads(Path("out/example/run.json").read_text())
    assert (record["device"], record["client"]["device"]) == ("cuda", "cpu")
    assert record["hardware"].startswith("1 worker on") and record["hardware"].endswith("standin")
    assert not list(mixed.folder.glob("*/out"))  # no checkpoint went to a relative path
    with pytest.raises(InputError, match="no cuda device"):
        find_device("cuda")


def test_checkpoints_go_to_the_clients_folder_or_the_workers_scratch_space(mixed, tmp_path):
    with use_cluster(mixed.address):
        [shared] = on_cluster(reachable, [(tmp_path,)])
        [own] = on_cluster(reachable, [(tmp_path / "only on the client",)], needs_gpu=True)
    assert shared == tmp_path and own.is_relative_to(mixed.folder / "gpu/scratch")


def test_a_file_that_the_workers_lack(mixed):
    with use_cluster(mixed.address), pytest.raises(InputError, match="On a worker.*sales.csv.*same path"):
        list(on_cluster(read_sales, [("sales.csv",)]))


def tls_settings(folder, name):
    """Dask's settings for a new certificate that signs itself."""
    cert, key = str(folder / f"{name}.pem"), str(folder / f"{name}.key")
    request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test".split()
    subprocess.run(["openssl", *request, "-keyout", key, "-out", cert], check=True, capture_output=True)
    roles = {role: {"cert": cert, "key": key} for role in ("client", "scheduler", "worker")}
    flat = {f"{role}.{kind}": path for role, paths in roles.items() for kind, path in paths.items()}
    return {f"distributed.comm.tls.{name}": path for name, path in (flat | {"ca-file": cert}).items()}


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_tls_fault_is_not_called_a_wrong_address(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_connection, "_PROBE_TIMEOUT", 1)
    right, wrong = tls_settings(tmp_path, "right"), tls_settings(tmp_path, "wrong")
    with dask.config.set(right):
        security = Security()
    with LocalCluster(n_workers=0, protocol="tls://", security=security, **QUIET) as cluster:
        address = cluster.scheduler_address
        with dask.config.set(right), use_cluster(address):
            pass
        for settings in ({}, wrong, right | {"distributed.comm.tls.ca-file": "missing.pem"}):
            with (
                dask.config.set(settings),
                pytest.raises(InputError, match="TLS connection"),
                use_cluster(address),
            ):
                pass
        with pytest.raises(InputError, match="write tls://"), use_cluster(address.replace("tls", "tcp")):
            pass
    with pytest.raises(InputError, match="Check the address"), use_cluster(address):
        pass
