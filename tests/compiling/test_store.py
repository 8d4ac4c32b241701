"""A stored program is found again without tracing, and never serves for other code."""

import functools
import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lvjax as lv
from lvjax.compiling import _cache, _store, quick_jit, structure_digest
from lvjax.hints import compile_in_parallel

EXPECTING = _store._jax_is_as_expected.__wrapped__
SCRIPT = """
import sys, jax, lvjax as lv
lv.setup()
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: compiled.append(about["fun_name"]) if "backend_comp" in event else 0
)
class Logistic(lv.Model):
    capacity: float
    def f(self, t, n):
        return 1 - n / self.capacity
print(lv.simulate(Logistic(float(sys.argv[1])), 1, time=50).final[0], "jit(run_job)" in compiled)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_folder", tmp_path / "cache")
    return tmp_path / "cache"


def start_anew():
    """Leave only what a new process would find."""
    jax.clear_caches()


def module_of(source, **names):
    space = {"__name__": "users_file", "lv": lv, "jax": jax, "jnp": jnp, **names}
    exec(source, space)
    return space


MODEL = """
def crowding(n):
    return {crowding}
class Mine(lv.Model):
    capacity: float
    def f(self, t, n):
        return {rate} - crowding(n / self.capacity)
"""


def final(capacity=2.0, rate="1", crowding="n", **names):
    start_anew()
    model = module_of(MODEL.format(rate=rate, crowding=crowding), **names)["Mine"](capacity)
    return float(lv.simulate(model, 1, time=60, snapshots=0).final[0])


def test_an_edited_model_or_function_is_never_taken_for_the_old_one(folder):
    assert [final(), final(5.0)] == pytest.approx([2, 5])
    assert len(os.listdir(folder)) == 2  # a signature, and its program
    assert final(rate="3") == pytest.approx(6)
    assert final(crowding="4 * n**2") == pytest.approx(1)
    # A constant that is too large to be printed, within a call.
    table, inner = np.ones(5000), "jax.jit(lambda n: n * jnp.asarray(TABLE).sum() / 5000)(n)"
    assert final(crowding=inner, TABLE=table) == pytest.approx(2)
    edited = np.where(np.arange(5000) == 2500, 5001, table)
    assert final(crowding=inner, TABLE=edited) == pytest.approx(1)


def test_a_search_is_stored_with_the_constants_within_a_users_call(folder, compilations):
    def rest(entry):
        start_anew()
        compilations.clear()
        inner = "jax.jit(lambda n: n * jnp.asarray(TABLE).sum() / 5000)(n)"
        table = np.where(np.arange(5000) == 2500, entry, 1.0)
        model = module_of(MODEL.format(rate="1", crowding=inner), TABLE=table)["Mine"](2.0)
        return lv.equilibria(model).abundance.max(), "jit(_roots_on_all_subsets)" in compilations

    assert [rest(1), rest(1), rest(5001)] == [
        (pytest.approx(2), True),
        (pytest.approx(2), False),
        (pytest.approx(1), True),
    ]


def test_all_that_a_job_reads_is_in_its_outline():
    from lvjax.assembly._assemble import AssemblyJob
    from lvjax.fields._spread import field_job
    from lvjax.trajectories import trajectory_job

    times = "jnp.cos(t)", "jnp.cos(jnp.zeros(()))"

    def model(extra="", rate="1"):
        return module_of(MODEL.format(rate=rate, crowding="n") + "    " + extra)["Mine"](2.0)

    def in_space(extra="", shape="1 / (1 + x**2)"):
        kernel = lv.kernels.Custom(module_of(f"g = jax.jit(lambda x: {shape})")["g"])
        return field_job(lv.Spatial(model(extra), 3, kernel=kernel, length=16), 1, time=1)

    def niche(growth):
        return AssemblyJob(lv.Niche(growth=module_of(f"r = lambda x: {growth}")["r"]), time=1)

    def jobs():
        extras = ["", "breaks = (1.0,)", "breaks = (1.0, 2.0)", "breaks = (2.0,); period = 3.0"]
        yield from (trajectory_job(model(extra), 1, time=5) for extra in extras)
        yield from (in_space(), in_space(extras[1]), in_space(shape="1 / (2 + x**2)"))
        yield in_space("def f_in_space(self, t, x, local, averaged): return 1 - local")
        yield from (trajectory_job(model(rate=rate), 1, time=5) for rate in times)
        yield from (niche("1 - x"), niche("1 - x**2"))

    first, second = ([structure_digest(job.prepared()).digest for job in jobs()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


def test_code_that_cannot_be_seen_through_is_not_stored(folder):
    class Own(diffrax.Tsit5):
        pass

    hosted = "jax.pure_callback(HOST, n, n)"
    assert final(crowding=hosted, HOST=lambda n: n) == pytest.approx(2)
    assert final(crowding=hosted, HOST=lambda n: 2 * n) == pytest.approx(1)
    assert not folder.exists()
    assert structure_digest(Own()) is None
    assert structure_digest(diffrax.Tsit5()) is not None


def test_a_field_of_ones_own_is_found_again_without_tracing(folder, compilations):
    def mean(capacity):
        start_anew()
        compilations.clear()
        model = module_of(MODEL.format(rate="1", crowding="n"))["Mine"](capacity)
        field = lv.spread(lv.Spatial(model, 2, length=16), 1, time=40)
        return float(field.mean[0]), "jit(march)" in compilations

    assert [mean(2.0), mean(3.0)] == [(pytest.approx(2), True), (pytest.approx(3), False)]


def test_a_jax_that_is_not_as_expected_costs_one_warning_and_no_answer(folder, monkeypatch):
    monkeypatch.delattr("jax._src.config.embedded_constants_max_bytes")
    monkeypatch.setattr(_store, "_jax_is_as_expected", functools.cache(EXPECTING))
    with pytest.warns(RuntimeWarning, match="plain jax.jit") as said:
        assert [quick_jit(lambda x: 2 * x)(np.float64(k)) for k in (1, 2)] == [2, 4]
    assert len(said) == 1
    assert not folder.exists()


def test_a_damaged_entry_or_one_of_another_version_is_not_used(folder, monkeypatch, compilations):
    def is_traced():
        compilations.clear()
        assert final() == pytest.approx(2)
        return "jit(run_job)" in compilations

    assert [is_traced(), is_traced()] == [True, False]
    for entry in [*folder.iterdir()]:
        whole = entry.read_bytes()
        entry.write_bytes(whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:])
        assert [is_traced(), is_traced()] == [True, False]
    monkeypatch.setattr(_store, "code_version", lambda: "another")
    assert is_traced()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 3500)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, name in enumerate("abc"):
        _cache.write_entry(name, lambda: bytes(1000))
        os.utime(folder / f"{name}.lvjax", (age, age))
    _cache.read_entry("a")
    _cache.write_entry("d", lambda: bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_two_processes_at_once_leave_a_program_for_a_third(launch, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "mine.py").write_text(SCRIPT)
    together = [launch(f"mine.py {capacity}") for capacity in (2, 3)]
    said = [each.communicate()[0].split() for each in together]
    said.append(launch("mine.py 7").communicate()[0].split())
    assert [float(line[0]) for line in said] == pytest.approx([2, 3, 7])
    assert said[2][1] == "False"
    assert "True" in (said[0][1], said[1][1])
    assert len([*(tmp_path / "cache").glob("*.lvjax")]) == 2


def test_a_program_that_is_compiled_meanwhile_is_not_compiled_again(unstored):
    traces = []

    def doubled(x, middle):
        traces.append(middle.shape)
        return 2 * middle + x

    first, second = quick_jit(lambda x: jnp.arange(3) * x), quick_jit(doubled)
    for x in (2.0, 3.0):
        assert compile_in_parallel(first, second, np.asarray(x)).tolist() == [x, 3 * x, 5 * x]
    assert traces == [(3,)]
