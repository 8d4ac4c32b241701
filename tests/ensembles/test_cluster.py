"""A scheduler and its workers on loopback, each a process of its own."""

import asyncio
import importlib
import json
import os
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from user_models import pair

import lvjax as lv
from lvjax.ensembles import _cluster, _worker

SWEEP = (
    "run coexistence --set run.noise=0.2 --set run.time=60 --set run.runs=800 "
    "--set run.snapshots=3 --chunk 1"
)
LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file s"
SCHEDULER = f"-m distributed.cli.dask_scheduler --port 0 {LOOPBACK}"
WORKER = f"-m distributed.cli.dask_worker --no-nanny {LOOPBACK}"
MODEL = """
import lvjax as lv
import crowding

class Logistic(lv.Model):
    def f(self, t, n):
        return 1 - crowding.felt(n) / {}
"""


def count_compilations():
    import logging

    import jax

    seen = logging.getLogger("compilations").seen = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: seen.append((event, about.get("fun_name", "")))
    )


def compilations_so_far():
    import logging

    seen = logging.getLogger("compilations").seen
    return sum("backend_compile" in event and "run_members" in name for event, name in seen)


@pytest.mark.usefixtures("optimised")
def test_workers_give_the_local_answer_even_if_one_is_killed(lvjax, launch, monkeypatch):
    for folder in Path(__file__).parents[:2]:
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    launch(SCHEDULER)
    workers = [launch(f"{WORKER} --nthreads 2") for _ in range(2)]
    with distributed.Client(scheduler_file="s", set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        client.run(count_compilations)
        capacity = jnp.array([3.0, 4.0])

        class Mine(lv.Model):
            """No worker can import this."""

            rivalry: float
            species = ("a", "b")

            def f(self, t, n):
                return 1 - (n + self.rivalry * n[::-1]) / capacity

        # The workers start in 32 bits, and each length of run is a job of its own.
        options = {"over": {"time": [5, 6], "rivalry": jnp.linspace(0, 1, 20)}, "chunk": 1}
        theirs = lv.sweep(Mine(0), 1, client=client, **options)
        xr.testing.assert_identical(theirs, lv.sweep(Mine(0), 1, **options))
        assert theirs.precision == "float64"
        assert set(client.run(compilations_so_far).values()) == {1}

        def kill_one():
            chunks = Path("r.nc.partial/chunks")
            while not (chunks.exists() and chunks.stat().st_size > 5_000):
                time.sleep(0.002)
            workers[0].kill()
            sizes.append(chunks.stat().st_size)

        sizes, address = [], json.loads(Path("s").read_text())["address"]
        threading.Thread(target=kill_one, daemon=True).start()
        assert lvjax(f"{SWEEP} --scheduler {address} --out r.nc").code == 0
        assert workers[0].poll() == -9
        assert sizes[0] < 100_000  # of about 250,000
        lvjax(f"{SWEEP} --out local.nc")
        xr.testing.assert_identical(xr.load_dataset("r.nc"), xr.load_dataset("local.nc"))

        own = _worker.versions()
        for name in ("lvjax", "Python"):
            monkeypatch.setattr(_worker, "versions", lambda name=name: own | {name: "0.0"})
            words = rf"worker tcp://127.0.0.1:\d+ has {name} {own[name]}, but .* {name} 0\.0\."
            with jax.enable_x64(False), pytest.raises(lv.InputError, match=words):
                lv.ensemble(pair(), 1, time=1, client=client)


def test_a_scheduler_that_cannot_be_reached(lvjax):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        outcome = lvjax(f"{SWEEP} --out r.nc --scheduler 127.0.0.1:{ours.getsockname()[1]}")
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
    assert "Cannot reach a Dask scheduler" in outcome.err
    assert not list(Path().iterdir())
    with pytest.raises(lv.InputError, match="client must be"):
        lv.ensemble(pair(), 1, time=1, client="here")


@pytest.fixture
def client(launch, tmp_path, monkeypatch):
    """That of a scheduler with no workers yet."""
    monkeypatch.chdir(tmp_path)
    launch(SCHEDULER)
    with distributed.Client(scheduler_file="s", set_as_default=False, timeout=120) as client:
        yield client


def test_workers_run_the_callers_code_or_none(client, launch, tmp_path, monkeypatch):
    launch(f"{WORKER} --nthreads 1")
    folder = tmp_path / "the caller's"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edit(name, text):
        (folder / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        importlib.reload(importlib.import_module(name))

    def send(name):
        client.upload_file(str(folder / f"{name}.py"))

    def capacity():
        model = sys.modules["logistic"].Logistic()
        return lv.ensemble(model, [1], time=50, client=client).final.item()

    client.wait_for_workers(1, timeout=120)
    edit("crowding", "def felt(n): return n")
    edit("logistic", MODEL.format(10))
    with pytest.raises(lv.InputError, match=r"No module named 'logistic'.*upload_file"):
        capacity()
    send("crowding")
    send("logistic")
    assert capacity() == pytest.approx(10)

    edit("logistic", MODEL.format(5000))
    with pytest.raises(lv.InputError, match=r"other code.*Logistic.*upload_file"):
        capacity()
    send("logistic")
    assert capacity() == pytest.approx(5000)

    # The model's class stays as it is, and so does its file. What it calls reads another.
    table = folder / "factor.txt"
    edit("crowding", f"import numpy\ndef felt(n): return n * numpy.loadtxt({str(table)!r})")
    send("crowding")
    for factor in (2, 4):
        table.write_text(str(factor))
        assert capacity() == pytest.approx(5000 / factor)

    # Dask imports a file as it arrives, and the caller may have done so before it had 64 bits.
    edit("crowding", "import jax.numpy as jnp\nK = jnp.array(1 / 3)\ndef felt(n): return n / K")
    for double in (True, False):
        with jax.enable_x64(double):
            importlib.reload(sys.modules["crowding"])
        client.run(lambda: importlib.import_module("jax").config.update("jax_enable_x64", False))
        send("crowding")
        assert capacity() == pytest.approx(5000 * float(sys.modules["crowding"].K), rel=1e-9)

    # Only the caller has the file.
    edit("crowding", "def felt(n): return n * len(open('factor.txt').read())")
    send("crowding")
    monkeypatch.chdir(folder)
    with pytest.raises(FileNotFoundError, match=r"factor\.txt"):
        capacity()

    client.run(
        lambda: importlib.import_module("sys").modules.update({"lvjax.ensembles._worker": None})
    )
    with pytest.raises(lv.InputError, match="lacks this version of lvjax"):
        capacity()


def test_workers_take_the_callers_settings_and_a_large_model_once(client, launch, monkeypatch):
    launch(f"{WORKER} --nthreads 1")
    sizes, submit = [], client.submit

    def measured(function, content, **options):
        sizes.append(len(content))
        return submit(function, content, **options)

    class Hosted(lv.Model):
        table: jax.Array

        def f(self, t, n):
            kind = jax.ShapeDtypeStruct(n.shape, n.dtype)
            return self.table.mean() - jax.pure_callback(np.sqrt, kind, n, vmap_method="sequential")

    monkeypatch.setattr(client, "submit", measured)
    model = Hosted(jnp.linspace(0, 2, 100_000))
    options = {"over": {"time": [0.1, 0.2]}, "runs": 4, "noise": 0.2, "snapshots": 2, "chunk": 1}
    options["step"] = 0.05
    client.wait_for_workers(1, timeout=120)
    with jax.threefry_partitionable(False):
        theirs = lv.ensemble(model, [1], client=client, **options).final
        np.testing.assert_allclose(theirs, lv.ensemble(model, [1], **options).final, rtol=1e-12)
    assert len(sizes) > 3 and sum(size > 100_000 for size in sizes) == 1

    async def asynchronous():
        async with distributed.Client(client.scheduler.address, asynchronous=True) as other:
            lv.ensemble(pair(), 1, time=1, client=other)

    with pytest.raises(lv.InputError, match="asynchronous client"):
        asyncio.run(asynchronous())


def until(condition, sweep):
    while not condition():
        assert not sweep.done(), sweep.result()
        time.sleep(0.02)


def test_a_sweep_outlasts_many_workers_but_not_any_number(client, launch, monkeypatch, recwarn):
    def end_a_worker(sweep):
        worker = launch(f"{WORKER} --nthreads 1")
        until(lambda: any(client.processing().values()), sweep)
        worker.kill()
        while client.nthreads():
            time.sleep(0.02)

    class Busy(distributed.WorkerPlugin):
        def setup(self, worker):
            worker.executor.submit(time.sleep, 3600)

    def start():
        return pool.submit(lv.ensemble, pair(), 1, time=200, runs=3, chunk=1, client=client)

    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    client.register_plugin(Busy(), name="hold")
    pool = ThreadPoolExecutor(1)
    with monkeypatch.context() as patch:
        patch.setattr(_cluster, "_MOST_DEATHS", 1)
        end_a_worker(sweep := start())
        with pytest.raises(lv.InputError, match=r"Workers ended.*tcp://127.0.0.1.*time limit"):
            sweep.result(120)

    end_a_worker(sweep := start())  # while it is asked for its hardware
    client.unregister_worker_plugin("hold")

    class Doomed(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if key.startswith("lvjax_work") and finish == "executing":
                os._exit(1)

    client.register_plugin(Doomed(), name="hold")
    assert launch(f"{WORKER} --nthreads 1").wait(120) == 1  # as it begins to compute
    client.unregister_worker_plugin("hold")
    launch(f"{WORKER} --nthreads 1")
    assert sweep.result(120).final == pytest.approx(np.tile([600 / 7, 200 / 7], (3, 1)))
    assert sum("sent again" in str(each.message) for each in recwarn) == 1


@pytest.mark.filterwarnings("ignore:The scheduler has no workers")
def test_an_adaptive_cluster_sees_the_work(client, launch):
    def wanted(dask_scheduler):
        return dask_scheduler.adaptive_target()

    def waiting(dask_scheduler):
        return sum(key.startswith("lvjax_work") for key in dask_scheduler.tasks)

    options = {"time": 5, "runs": 100_000, "snapshots": 2, "chunk": 1, "client": client}
    sweep = ThreadPoolExecutor(1).submit(lv.ensemble, pair(), 1, **options)
    until(lambda: client.run_on_scheduler(wanted) >= 10, sweep)
    launch(f"{WORKER} --nthreads 1")
    until(lambda: client.run_on_scheduler(waiting) >= 100, sweep)
    client.shutdown()
    with pytest.raises(lv.InputError, match="no longer a connection"):
        sweep.result(120)
