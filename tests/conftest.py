import gc
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import hypothesis
import jax
import matplotlib
import pytest

from lvjax import setup
from lvjax.cli import main
from lvjax.compiling import _cache

# Compiling takes most of the time. Tests that compute for longer ask for the fixture `optimised`.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
QUICK, SLOW = (
    tuple((ROOT / "tests" / f"{name}.txt").read_text().splitlines()[1:])
    for name in ("quick", "slow")
)
# Workers, commands run by the tests and later test runs share what has been compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
setup()
# Tracing makes many objects and little garbage.
gc.set_threshold(500_000)


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="how many to draw for each model in tests/trial")
    parser.addoption("--slow", action="store_true", help="also run those in tests/slow.txt")


def pytest_itemcollected(item):
    name = item.nodeid.removeprefix("tests/")
    if name.startswith(QUICK):
        item.add_marker("quick")
    if name.startswith(SLOW) and not item.config.getoption("slow"):
        item.add_marker(pytest.mark.skip(reason="only with --slow"))


@pytest.fixture(autouse=True, scope="module")
def _light_heap():
    """Traced programs pile up by the gigabyte, and every collection would walk through them."""
    yield
    jax.clear_caches()
    gc.collect()
    gc.freeze()


@pytest.fixture
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data sets are not in ../shared/data")
    return folder


@pytest.fixture
def optimised(monkeypatch):
    """lvjax compiles as it does for a user."""
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def unstored(monkeypatch):
    """No program is kept on disk by lvjax, as without `setup`."""
    monkeypatch.setattr(_cache, "_folder", None)


@pytest.fixture
def compilations():
    """A list that gains an item whenever JAX lowers a program."""
    seen = []

    def listen(event, duration, **about):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code in (0, 1), self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def lvjax(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return Outcome(stop.value.code, *capsys.readouterr())

    return command


@pytest.fixture
def launch(tmp_path):
    """Starts Python with some arguments, in the folder of `lvjax`. None outlives the test."""
    started = []

    def start(line):
        arguments = [sys.executable, *shlex.split(line)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(arguments, cwd=tmp_path, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
