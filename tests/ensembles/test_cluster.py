"""A scheduler and two workers on loopback, each a process of its own."""

import json
import socket
import threading
import time
from pathlib import Path

import distributed
import jax
import jax.numpy as jnp
import pytest
import xarray as xr
from user_models import pair

import lvjax as lv
from lvjax.ensembles import _worker

SWEEP = "run coexistence --set run.noise=0.2 --set run.runs=800 --set run.snapshots=3 --chunk 1"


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


def test_workers_give_the_local_answer_even_if_one_is_killed(lvjax, launch, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    shared = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file s"
    launch(f"-m distributed.cli.dask_scheduler --port 0 {shared}")
    start = f"-m distributed.cli.dask_worker --no-nanny --nthreads 2 {shared}"
    workers = [launch(start) for _ in range(2)]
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

        monkeypatch.setattr(_worker, "versions", lambda: "lvjax 0.0")
        with jax.enable_x64(False), pytest.raises(lv.InputError, match=r"caller has lvjax 0\.0"):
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
