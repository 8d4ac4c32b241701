import gc
import json
import os
import shlex
import signal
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
from lvjax.hints import DEVICES, tune_for

# Compiling takes most of the time, so XLA optimises nothing. `XLA_FLAGS= pytest` runs the code as
# it is shipped.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    )
elif not os.environ["XLA_FLAGS"]:
    del os.environ["XLA_FLAGS"]
pytest.register_assert_rewrite("expected")
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
LISTED = {
    mark: tuple((ROOT / "tests" / f"{mark}.txt").read_text().splitlines()[1:])
    for mark in ("quick", "slow", "accuracy")
}
# Workers, commands run by the tests and later test runs share what has been compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
setup()
# XLA reads its flags once, at their first use. That must not be in a test that has removed them.
jax.jit(abs)(1)
# Tracing makes many objects and little garbage.
gc.set_threshold(500_000)


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=4, help="draws for each model in tests/trial")
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption("--tuned-for", choices=DEVICES, help="run the programs for this device")


def pytest_configure(config):
    """So `pytest` and `pytest -m slow` share out all the tests between them."""
    if not (config.option.markexpr or config.option.slow):
        config.option.markexpr = "not slow"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Marks the tests. If all were collected, a line of a list that matches none is an error."""
    names = [item.nodeid.removeprefix("tests/") for item in items]
    for mark, lines in LISTED.items():
        for item, name in zip(items, names, strict=True):
            if name.startswith(lines):
                item.add_marker(mark)
        idle = [line for line in lines if not line or not any(n.startswith(line) for n in names)]
        if idle and config.args_source == pytest.Config.ArgsSource.TESTPATHS:
            message = f"These lines match no test: {idle}"
            report = pytest.CollectReport(f"tests/{mark}.txt", "failed", message, [])
            config.hook.pytest_collectreport(report=report)


@pytest.fixture(autouse=True, scope="module")
def _light_heap():
    """Traced programs pile up by the gigabyte, and every collection would walk through them."""
    yield
    jax.clear_caches()
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _tuning(pytestconfig):
    """A test may have called `setup`, as the command line does."""
    tune_for(pytestconfig.option.tuned_for)


@pytest.fixture
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data sets are not in ../shared/data")
    return folder


@pytest.fixture
def optimised(monkeypatch):
    """lvjax optimises its own programs, and a process that the test starts has no flags at all.

    XLA has already read the flags of this process, so the test's own `jax.jit` is optimised only
    under `XLA_FLAGS= pytest`.
    """
    monkeypatch.delenv("XLA_FLAGS", raising=False)


@pytest.fixture
def interruptible():
    """Ctrl-C works as in a terminal, here and in a process that the test starts.

    A shell starts a background job with SIGINT ignored, and Python and its children keep that.
    """
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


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
