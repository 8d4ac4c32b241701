"""Whole runs of fields: the published table, the verdicts, and what is refused."""

import re

import jax
import numpy as np
import pytest
from user_models import Hillside, LocalAllee, fisher, rivals_in_space

import lvjax as lv

COMB1, COMB2, CYCLE = (1, 0.2, 0.8), (2, 0.4, 0.1), (0.8, 0.05, 0.25)
COSINES = lv.Profile(0.5, 0.5, [100, 200])


def in_space(parameters, ranges):
    if len(parameters) == 3:
        return lv.Spatial(lv.HollingTanner(*parameters), ranges)
    return rivals_in_space(parameters, ranges)


def published(parameters, ranges, start, time=2000):
    predation = len(parameters) == 3
    periods = [100, 200] if start == 2 else [200 if predation else 100] * 2
    initial = lv.Profile(0.6 if predation else 0.5, [0.5, -0.5 if start == 3 else 0.5], periods)
    return lv.spread(in_space(parameters, ranges), initial, time=time)


# The means and peaks are from an independent compiled solver, at step 0.1.
STEADY = [
    ((0.5, 0.6), (100, 0), 3, 2000, (0.9912, 0.4058), (7, 7)),
    ((0.6, 0.9), (50, 25), 2, 2000, (1.2670, 0.1607), (15, 15)),
    ((0.1, 0.9), (5, 25), 1, 2000, (0.98901, 0.10989), (0, 0)),
    ((1.5, 2), (20, 15), 3, 2000, (1.1499, 0), (30, 0)),
    ((1.5, 2), (20, 25), 3, 2000, (0.7001, 0.4908), (20, 10)),
    ((1.5, 2), (20, 30), 3, 2000, (0, 1.1766), (0, 20)),
    ((1.1, 1.1), (25, 35), 1, 2000, (1.3625, 0), (30, 0)),
    ((0.9, 1.1), (40.5, 70.5), 2, 2000, (1.5026, 0), (20, 0)),
    ((0.9, 1.1), (40.5, 50.5), 2, 2000, (1.2008, 0), (15, 0)),
    (COMB1, (40, 60), 2, 2000, (0.2869, 0.4271), (10, 10)),
    (COMB1, (100, 95), 2, 2000, (0.353, 0.515), (10, 10)),
    (COMB2, (50, 60), 2, 2000, (0.2507, 0.2870), (10, 10)),
    (COMB2, (120, 60), 3, 2000, (0.3000, 0.4132), (5, 10)),
    (CYCLE, (80, 60), 1, 1e4, (0.3859, 0.7204), (7, 14)),
    (CYCLE, (80, 60), 2, 1e4, (0.3859, 0.7204), (7, 14)),
    (CYCLE, (5, 20), 1, 2000, (0.1454, 0.3629), (30, 30)),
]


@pytest.mark.usefixtures("optimised")
def test_the_steady_rows():
    for *row, means, peaks in STEADY:
        field = published(*row)
        np.testing.assert_allclose(field.mean, means, atol=0.002, err_msg=str(row))
        assert tuple(field.peaks) == peaks, row
        assert field.pattern == ("steady" if any(peaks) else "uniform"), row
        assert field.survives.tolist() == [mean > 0 for mean in means], row
        assert field.final.min() >= 0 and np.isnan(field.period)
    either = published((0.1, 0.9), (80, 150), 1)
    expected = {(10, 5): (1.5430, 0.1629), (10, 10): (1.5517, 0.1086)}[tuple(either.peaks.tolist())]
    np.testing.assert_allclose(either.mean, expected, atol=0.002)


def test_a_state_that_rests_and_then_shifts_is_not_called_steady():
    resting = published((0.1, 0.9), (80, 200), 1)
    np.testing.assert_allclose(resting.mean, [1.5517, 0.1086], atol=0.002)
    assert resting.peaks.tolist() == [10, 10]
    # That state's Jacobian has an eigenvalue of +0.012. A seed keeps rounding out of the test.
    seeded = resting.final * (1 + 1e-9 * np.random.default_rng(0).normal(size=(2, 1000)))
    model = rivals_in_space((0.1, 0.9), (80, 200))
    soon, later = (lv.spread(model, seeded, time=time) for time in (200, 4000))
    assert soon.pattern == "unsettled" and abs(soon.mean[1] - 0.1086) < 0.002
    assert later.mean[1] > 0.12


def test_the_oscillating_rows():
    for row in (((1.12, 1.08), (10.5, 15.5)), (COMB1, (90, 85))):
        field = published(*row, 2)
        assert field.pattern == "oscillating"
        whole, half = (
            lv.spread(in_space(*row), field.final, time=part * field.period).final
            for part in (1, 0.5)
        )
        assert np.abs(whole - field.final).max() < 0.1 * np.abs(half - field.final).max()
    uniform = published(CYCLE, (10, 5), 1, 5000)
    assert uniform.pattern == "uniform-oscillating" and not uniform.peaks.any()
    cycle = lv.simulate(lv.HollingTanner(*CYCLE), [0.3, 0.2], time=1000, snapshots=20001)
    prey = np.asarray(cycle.abundance[10000:, 0])
    rises = np.flatnonzero((prey[:-1] < 0.3) & (prey[1:] >= 0.3))
    assert uniform.period == pytest.approx(0.05 * np.diff(rises).mean(), rel=0.01)


def test_a_field_that_is_still_changing_is_unsettled():
    assert published((0.6, 0.9), (50, 25), 2, 20).pattern == "unsettled"
    assert published(CYCLE, (80, 60), 1, 2000).pattern == "unsettled"
    # Just past the onset, a faint wave grows by a few per cent.
    faint = lv.Profile(1, 1e-5, 1000 / 70)
    assert lv.spread(fisher(9.25), faint, time=100).pattern == "unsettled"


def test_it_stops_early_but_not_while_an_instability_grows():
    model = rivals_in_space((0.6, 0.9), (95, 85))
    early, late = (lv.spread(model, COSINES, time=2000, early_stop=stop) for stop in (True, False))
    assert early.stop_time < 700 and late.stop_time == early.status.time == 2000
    np.testing.assert_allclose(early.final, late.final, atol=1e-9)
    # A wave of 3e-13 takes thousands of time units to show.
    hidden = lv.spread(fisher(9.25), lv.Profile(1, 3e-13, 1000 / 70), time=3e4)
    assert hidden.peaks[0] == 70
    # An invader at 1e-100 changes nothing that can be seen for longer still.
    invaded = lv.spread(rivals_in_space((0.6, 0.9), 0), [1, 1e-100], time=4000)
    np.testing.assert_allclose(invaded.mean, [0.4 / 0.46, 0.1 / 0.46], rtol=1e-6)


def test_an_absent_species_stays_absent_and_units_do_not_matter():
    alone = lv.spread(
        rivals_in_space((0.6, 0.9), 50), lv.Profile([0.5, 0], [0.5, 0], 100), time=500
    )
    assert not alone.final[1].any() and alone.survives.tolist() == [True, False]
    scarce = lv.Spatial(lv.Competition(capacity=1e-9, alpha=[[1, 0.6], [0.9, 1]]), [50, 25])
    field = lv.spread(scarce, lv.Profile(0.5e-9, 0.5e-9, [100, 200]), time=2000)
    np.testing.assert_allclose(field.mean * 1e9, [1.2670, 0.1607], atol=0.002)
    assert field.peaks.tolist() == [15, 15] and field.pattern == "steady"


def test_a_front_moves_at_fishers_speed():
    model = fisher(0, diffusion=4)
    seed = 1.0 * (np.abs(model.position) < 5)
    early, late = (lv.spread(model, seed, time=time).mean[0] * 500 for time in (60, 100))
    # With Bramson's logarithmic lag.
    assert late - early == pytest.approx(4 * 40 - 3 * np.log(100 / 60), rel=0.015)


def test_a_jump_in_a_schedule_is_felt_after_a_long_rest():
    jump = {"capacity": lv.Schedule([900, 900, 901, 901], [1, 3, 3, 2])}
    model = lv.Spatial(lv.Scheduled(lv.Competition(alpha=0, species=["u"]), jump), 3, length=12)
    field = lv.spread(model, 1, time=1000, snapshots=[900, 901, 1000], tolerance=1e-6)
    np.testing.assert_allclose(field.density[:, 0, 0], [1, 3 / (1 + 2 / np.e), 2], rtol=1e-4)


def test_a_model_can_feel_its_position():
    model = lv.Spatial(Hillside(), diffusion=0, length=100)
    expected = 2 + np.cos(2 * np.pi * model.position / 100)
    np.testing.assert_allclose(lv.spread(model, 1, time=100).final[0], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "mode"),
    [
        (rivals_in_space((0.6, 0.9), (50.3, 25)), 15),
        (lv.Spatial(lv.HollingTanner(*COMB1), (90, 85)), 8),
        (lv.Spatial(LocalAllee(0.1), 20), 33),
        (lv.NicheField(supply=0.5, diffusion=1e-5), 7),
    ],
    ids=["steady", "oscillatory", "override", "niche"],
)
def test_small_waves_grow_as_the_theory_says(model, mode):
    k = 2 * np.pi * mode / model._grid.length
    theory = lv.dispersion(model, wavenumber=[k])
    rest, count = theory.abundance, len(model.species)
    # The waves that each species' push has become are the columns of exp(t M).
    columns = []
    for push in 1e-7 * np.diag(rest):
        final = lv.spread(model, lv.Profile(rest, push, 2 * np.pi / k), time=5).final
        columns.append(2 * (final * np.cos(k * model.position)).mean(axis=1) / (1e-7 * rest))
    measured = np.log(np.linalg.eigvals(np.reshape(columns, (count, count))) + 0j) / 5
    expected = np.sort_complex(theory.eigenvalues[0])
    np.testing.assert_allclose(np.sort_complex(measured), expected, atol=1e-3)
    assert theory.growth[0] > 0.01


def test_batches_compile_once_and_a_bad_member_stops_no_other(compilations):
    def run(reach):
        return lv.spread(rivals_in_space((0.6, 0.9), [reach, 25]), COSINES, time=2000)

    batched = jax.jit(jax.vmap(run))
    batch = batched(np.array([0, 50, 600.0]))
    assert batch.status.ok.tolist() == [True, True, False]
    assert "range over half the domain" in batch.status.message[2]
    np.testing.assert_allclose(batch.mean[1], [1.2670, 0.1607], atol=0.002)
    run(50)
    others = np.array([0.3, 77.7, 500])
    compilations.clear()
    assert batched(others).status.ok.tolist() == [True] * 3
    run(123.4)
    assert not compilations


def test_failures_name_their_cause():
    with pytest.warns(RuntimeWarning, match="grows without bound"):
        mutualists = lv.spread(rivals_in_space((-2, -2), 5), [1, 1], time=100)
    # du/dt = u (1 + u) from 1.
    assert mutualists.status.time == pytest.approx(np.log(2), rel=0.05)
    assert np.isnan(mutualists.final).all() and not mutualists.survives.any()


def test_a_large_grid_and_32_bit_floats():
    with jax.enable_x64(False):
        field = lv.spread(rivals_in_space((0.6, 0.9), (50, 25), length=8000), COSINES, time=500)
    assert field.final.dtype == np.float32 and field.peaks.tolist() == [120, 120]
    np.testing.assert_allclose(field.mean, [1.2670, 0.1607], atol=0.002)


def test_a_coarse_grid_gets_a_spacing_that_does():
    def run(spacing, reach=50, diffusion=1):
        """All on 1000 cells."""
        model = fisher(reach, diffusion=diffusion, length=1000 * spacing, spacing=spacing)
        return lv.spread(model, lv.Profile(1, 0.5, 200 / 3), time=300)

    for coarse, what, settings in ((10, "pattern", {}), (1, "kernel", {"reach": 1.2})):
        with pytest.warns(RuntimeWarning, match=f"too coarse for the {what}") as caught:
            run(coarse, **settings)
        assert run(
            float(re.search(r"spacing of (\S+)", str(caught[0].message))[1]), **settings
        ).status.ok


def test_measures_of_known_shapes():
    model = rivals_in_space((0.6, 0.9), 0)
    x = model.position
    shapes = lv.spread(model, lv.Profile(1, [1, -0.5], [125, 125]), time=0)
    np.testing.assert_allclose(lv.measures.wavelength(shapes), [125, 125])
    expected = 0.75 / np.sqrt(1.5 * 1.125)
    np.testing.assert_allclose(lv.measures.overlap(shapes), [[1, expected], [expected, 1]])
    # A plateau is one peak, and a bump under a tenth of the height is none.
    bumpy = 1.0 * (np.abs(x) < 50) + 0.09 * (x == 200) + 0.11 * (x == -500)
    with pytest.warns(RuntimeWarning, match="too coarse"):
        counted = lv.spread(model, {"2": 3, "1": bumpy}, time=0)
    assert counted.peaks.tolist() == [2, 0] and np.isnan(lv.measures.wavelength(counted)[1])
    growing = lv.spread(rivals_in_space((0, 0), 0), [0.1, 0], time=3, snapshots=4)
    logistic = 1 / (1 + 9 * np.exp(-np.arange(4)))
    change = np.column_stack([1000 * np.diff(logistic) / logistic[:-1], np.zeros(3)])
    np.testing.assert_allclose(lv.measures.relative_change(growing), change, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fisher(500.1), "over half the domain.*at most 500"),
        (lambda: lv.NicheField(lv.kernels.TopHat(0.6)), "over half the domain"),
        (lambda: fisher(-1), "range must be zero or positive"),
        (lambda: fisher(1, diffusion=-1), "diffusion must be zero or positive"),
        (lambda: fisher(1, spacing=1e-5), "100,000,000 cells is past the limit"),
        (lambda: fisher(1, spacing=500), "fewer than 8 cells"),
        (lambda: fisher([1, 2]), "a list of 2, but there are 1 species"),
        (lambda: fisher(1, kernel=lv.kernels.Constant()), "needs a range"),
        (lambda: lv.spread(fisher(1), -1, time=1), "is negative: -1"),
        (lambda: lv.spread(fisher(1), lv.Profile(1, 2, 50), time=1), "negative: -1 at x = -475"),
        (lambda: lv.spread(fisher(1), np.ones(999), time=1), "list of 999.*1000 cells"),
        (lambda: lv.spread(fisher(1), lv.Profile(1, noise=0.1), time=1), "random key"),
        (lambda: lv.spread(fisher(1, length=1e4), 1, time=1, snapshots=10**5), "past the limit"),
        (lambda: lv.spread(LocalAllee(0.1), 1, time=1), "lvjax.Spatial"),
        (lambda: lv.simulate(fisher(1), 1, time=1), "use spread"),
        (lambda: lv.Profile(1, 0.5), "needs a period"),
        (lambda: lv.ensemble(fisher(1), 1, time=1, over={"space.length": [9]}), "one grid"),
        (lambda: lv.dispersion(lv.Spatial(Hillside())), "depends on the position"),
        (lambda: lv.dispersion(fisher(1), 2), "not a regular equilibrium"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()


def test_a_small_wave_fades_at_its_rate_under_a_kernel_of_ones_own():
    kernel = lv.kernels.Custom(lambda x: 1 - x * x, cutoff=1)
    space = lv.Spatial(lv.Competition(alpha=0, species=1), 20, kernel=kernel, length=200)
    field = lv.spread(space, lv.Profile(1, 1e-4, 50), time=2)
    k = 2 * np.pi / 50
    felt = 3 * (np.sin(20 * k) - 20 * k * np.cos(20 * k)) / (20 * k) ** 3
    assert np.log(np.ptp(field.final) / 2e-4) / 2 == pytest.approx(-felt - k**2, rel=0.01)


def test_traced_snapshots_may_come_in_any_order():
    space, times = lv.Spatial(lv.Community([1], -1), length=8), np.array([3.0, 1, 2])
    field = jax.jit(lambda times: lv.spread(space, 0.1, time=4, snapshots=times))(times)
    assert field.time.tolist() == times.tolist()
    assert field.density[:, 0, 0] == pytest.approx(1 / (1 + 9 * np.exp(-times)), rel=1e-4)
