"""Sweeps that are cut off, and started again."""

import errno
import fcntl
import os
import signal
import time
from pathlib import Path

import h5netcdf
import jax
import numpy as np
import pytest
import xarray as xr
from user_models import pair

import lvjax as lv
from lvjax.ensembles import _executor
from lvjax.results import _finished, _journal

# Noise makes each run depend on its key, and small chunks make the sweep last a few seconds.
LONG = (
    "run coexistence --set run.noise=0.2 --set run.time=60 --set run.runs=800 "
    "--set run.snapshots=3 --chunk 1"
)
CHUNKS = Path("r.nc.partial/chunks")


def wait_for_chunks(process, size):
    while not (CHUNKS.exists() and CHUNKS.stat().st_size > size):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


@pytest.fixture
def computed(monkeypatch):
    """The members that this process computes. Its `limit`, once set, interrupts the sweep."""

    class Members(list):
        limit = float("inf")

    seen, collect = Members(), _executor.Threads.collect

    def counted(self, task):
        if len(seen) >= seen.limit:
            seen.limit = float("inf")
            raise lv.InputError("Cut off.")
        pieces = collect(self, task)
        seen.extend(member for piece in pieces for member in piece.members)
        return pieces

    monkeypatch.setattr(_executor.Threads, "collect", counted)
    return seen


@pytest.mark.usefixtures("interruptible")
def test_killed_interrupted_and_out_of_space_it_ends_as_if_unbroken(lvjax, launch, computed):
    assert lvjax(f"{LONG} --out whole.nc").code == 0

    def start(first="pass"):
        code = f"import resource, lvjax.cli; {first}; lvjax.cli.main()"
        return launch(f'-c "{code}" {LONG} --out r.nc')

    process = start()
    wait_for_chunks(process, 5_000)
    process.send_signal(signal.SIGSTOP)
    second = lvjax(f"{LONG} --out r.nc --overwrite")
    assert (second.code, "Another process" in second.err) == (2, True)
    process.kill()
    assert process.wait() == -signal.SIGKILL

    process = start()
    wait_for_chunks(process, CHUNKS.stat().st_size + 5_000)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130
    said = process.stderr.read()
    assert "Resuming" in said and "runs are kept" in said and "Traceback" not in said

    # The system refuses a write in the middle of a chunk, as a full disk does.
    room = CHUNKS.stat().st_size + 5_001
    process = start(f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))")
    assert process.wait() == 2
    assert "file too large" in process.stderr.read()
    assert CHUNKS.stat().st_size == room

    computed.clear()
    last = lvjax(f"{LONG} --out r.nc")
    assert f"Resuming: {800 - len(computed)} of 800" in last.err
    assert 0 < len(computed) < 780
    assert sorted(os.listdir()) == ["r.nc", "whole.nc"]
    xr.testing.assert_identical(xr.load_dataset("r.nc"), xr.load_dataset("whole.nc"))


@pytest.mark.parametrize(
    ("damage", "redone"),
    [
        (lambda content: content[:-7], 7),
        (lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:], 7),
        (lambda content: content + bytes(4096), 6),
        (lambda content: content[:20], 10),
    ],
    ids=["cut", "flipped", "zeros", "headless"],
)
def test_a_torn_chunk_is_redone(lvjax, computed, damage, redone):
    line, computed.limit = f"{LONG} --set run.runs=10", 4
    assert "4 of 10 runs are kept" in lvjax(f"{line} --out r.nc").err
    CHUNKS.write_bytes(damage(CHUNKS.read_bytes()))
    computed.clear()
    resumed = lvjax(f"{line} --out r.nc --json").json
    assert len(computed) == redone
    assert resumed == lvjax(f"{line} --json").json


def test_a_changed_scenario_is_never_mixed_in(lvjax, computed):
    line, computed.limit = f"{LONG} --set run.runs=10", 4
    lvjax(f"{line} --out r.nc")
    before, changed = CHUNKS.read_bytes(), f"{line} --set alpha.1.2=0.7 --json"
    refused = lvjax(f"{changed} --out r.nc")
    assert (refused.code, CHUNKS.read_bytes()) == (2, before)
    assert "4 finished runs of another scenario" in refused.err
    assert lvjax(f"{changed} --out r.nc --overwrite").json == lvjax(changed).json


def test_python_resumes_a_users_model_unless_its_code_has_changed(tmp_path, computed):
    def run(power, **options):
        class Theta(lv.Model):
            capacity: float

            def f(self, t, n):
                return 1 - (n / self.capacity) ** power

        over = {"capacity": range(1, 9)}
        return lv.sweep(
            Theta(1), 0.5, over=over, time=50, chunk=1, out=tmp_path / "r.nc", **options
        )

    computed.limit = 3
    with pytest.raises(lv.InputError, match="Cut off"):
        run(1.5)
    with pytest.raises(lv.InputError, match=r"another scenario.*overwrite=True"):
        run(2.5)
    data = run(1.5)
    assert sorted(computed) == list(range(8))
    assert data.final.squeeze().values == pytest.approx(range(1, 9))


def test_a_sweep_with_a_callback_is_never_reused(tmp_path, computed):
    capacity = [1.0]

    def read(n):
        return np.full(n.shape, capacity[0])

    class Outside(lv.Model):
        def f(self, t, n):
            kind, fixed = jax.ShapeDtypeStruct(n.shape, n.dtype), jax.lax.stop_gradient(n)
            return jax.pure_callback(read, kind, fixed, vmap_method="sequential") - n

    def run():
        options = {"time": 30, "snapshots": 0, "runs": 4, "chunk": 1, "out": tmp_path / "r.nc"}
        return lv.sweep(Outside(), 0.5, **options).final.values

    computed.limit = 2
    with pytest.raises(lv.InputError, match="Cut off"):
        run()
    for capacity[0], kept in [(2.0, "r.nc.partial"), (3.0, "r.nc")]:
        with pytest.warns(RuntimeWarning, match=f"{kept} are computed again"):
            assert run() == pytest.approx(capacity[0])


def test_an_unwritable_output_is_refused_before_any_computing(lvjax, computed):
    Path("r.nc.partial").write_text("notes")
    for name in ("nowhere/r.nc", "r.nc", "r.txt"):
        assert lvjax(f"{LONG} --out {name}").code == 2
    with pytest.raises(lv.InputError, match="Cannot write"):
        lv.sweep(pair(), 1, time=1, out="nowhere/r.nc")
    assert not computed
    assert Path("r.nc.partial").read_text() == "notes"


@pytest.mark.parametrize("windows", [True, False], ids=["Windows", "its shared folder"])
def test_the_folder_goes_where_an_open_file_cannot_be_deleted(lvjax, monkeypatch, windows):
    def unlink(path, *args, real=os.unlink, **options):
        if Path(path).name == "lock" and os.path.exists(path):
            with open(path) as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    refused.append(path)
                    raise PermissionError("It is being used by another process") from None
        real(path, *args, **options)

    refused = []
    monkeypatch.setattr(os, "unlink", unlink)
    monkeypatch.setattr(_journal, "_WINDOWS", windows)
    assert lvjax("run coexistence --out r.nc").code == 0
    assert (os.listdir(), bool(refused)) == (["r.nc"], not windows)


FINISHED = {
    "runs": "run coexistence --set run.noise=0.2 --set run.runs=3 --set initial.abundance=[10,0]",
    "assemblies": "run niche --set run.runs=3 --set run.time=500 --set run.snapshots=2",
    "a field": "run fisher --set run.time=5",
}


@pytest.mark.parametrize("suffix", ["nc", "csv"])
@pytest.mark.parametrize("kind", FINISHED)
def test_a_finished_sweep_is_read_back(lvjax, computed, kind, suffix):
    line, path = f"{FINISHED[kind]} --out r.{suffix}", Path(f"r.{suffix}")
    first, written = lvjax(f"{line} --json").json, path.stat().st_mtime_ns
    assert computed
    computed.clear()
    again = lvjax(f"{line} --json")
    assert (again.json, "already" in again.err) == (first, True)
    assert (computed, path.stat().st_mtime_ns, os.listdir()) == ([], written, [path.name])
    assert lvjax(f"{line} --json --overwrite").json == first
    assert computed


def test_a_result_that_was_edited_or_is_of_another_version_is_computed_again(
    tmp_path, computed, monkeypatch
):
    def run():
        computed.clear()
        data = lv.sweep(pair(), [1, 0], over={"alpha": [0, 2]}, time=9, out=tmp_path / "r.nc")
        return data, bool(computed)

    first, _ = run()
    again, was_computed = run()
    xr.testing.assert_identical(again, first)
    assert not was_computed
    with h5netcdf.File(tmp_path / "r.nc", "a") as file:
        file["log_abundance"][0, 0, 5, 0] = 1.0
    again, was_computed = run()
    xr.testing.assert_identical(again, first)
    assert (was_computed, run()[1]) == (True, False)
    monkeypatch.setattr(_finished, "code_version", lambda: "another")
    assert run()[1]


@pytest.mark.parametrize("cause", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks_gets_a_warning(lvjax, monkeypatch, cause):
    def refuse(*_):
        raise OSError(cause, os.strerror(cause))

    monkeypatch.setattr(fcntl, "flock", refuse)
    outcome = lvjax("run coexistence --out r.nc")
    assert (outcome.code, os.listdir()) == (0, ["r.nc"]) and "has no locks" in outcome.err
