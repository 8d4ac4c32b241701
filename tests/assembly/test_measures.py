import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvjax as lv
from lvjax import estimates, kernels, measures

EXPONENTIAL = lv.Niche(kernels.Exponential(0.1))


def residents(position, abundance=1.0):
    """A community with two empty slots."""
    position, count = np.array(position, float), len(position)
    fields = position, abundance * np.ones(count), np.full(count, 0.1), np.arange(count) + 1
    padded = [np.concatenate([field, np.zeros((2, *field.shape[1:]), int)]) for field in fields]
    return lv.Residents(np.zeros(()), *padded)


def test_spacings_go_round_the_ring():
    assert_allclose(measures.spacings(residents([0.1, 0.3, 0.9])), [0.2, 0.6, 0.2, np.nan, np.nan])
    assert_allclose(measures.spacings(residents([0.4]))[0], 1)
    plane = residents([[0.01, 0.5], [0.5, 0.5], [0.98, 0.54]])
    assert_allclose(measures.spacings(plane)[:3], [0.05, np.hypot(0.48, 0.04), 0.05])


@pytest.mark.parametrize(
    ("position", "labels"),
    [
        ([0.01, 0.3, 0.34, 0.6, 0.98], [0, 1, 1, 2, 0]),
        (np.arange(25) / 25, [-1] * 25),
        ([0.5], [0]),
        ([], []),
        ([[0.01, 0.1], [0.04, 0.1], [0.04, 0.5], [0.98, 0.1]], [0, 0, 1, 0]),
    ],
)
def test_clusters(position, labels):
    found = jax.jit(lambda each: measures.clusters(EXPONENTIAL, each))(residents(position))
    assert found.label.tolist() == [*labels, -1, -1]
    assert found.number == max(labels, default=-1) + 1


def test_the_structure_function_of_a_comb_and_of_a_random_community():
    comb = measures.structure_function(residents((np.arange(7) + 0.3) / 7, 2.0), modes=13)
    assert_allclose(comb, 196 * (np.arange(1, 14) == 7), atol=1e-9)
    assert measures.structure_peak(comb) == pytest.approx((7, 14 * np.pi, 196))
    position, abundance = np.random.default_rng(0).random((2, 9))
    expected = np.abs(np.exp(2j * np.pi * np.outer(np.arange(1, 61), position)) @ abundance) ** 2
    assert_allclose(measures.structure_function(residents(position, abundance)), expected)


def test_the_exclusion_zone_of_one_species():
    # 1 − 2 exp(−x / R) is negative within R ln 2.
    lone, reach = residents([0.03], 20.0), 0.1 * np.log(2)
    assert_allclose(measures.invasion_fitness(EXPONENTIAL, lone, [0.03, 0.93]), [-1, 1 - 2 / np.e])
    zones = measures.exclusion_zones(EXPONENTIAL, lone)
    assert_allclose(zones, [[1.03 - reach, 1.03 + reach]], atol=1e-6)
    assert measures.exclusion_zones(EXPONENTIAL, residents([0.5], 5.0)).shape == (0, 2)


def test_estimates_for_the_exponential_kernel():
    model = lv.Niche(kernels.Exponential(0.05), 0.2)
    assert estimates.richness_bound(model) == pytest.approx(1 / (2 * 0.2 * 0.05))
    assert estimates.even_abundance(model, 0.03) == pytest.approx(np.tanh(0.3) / 0.2)
    assert estimates.closest_spacing(model) == pytest.approx(0.1 * np.arctanh(0.2))


@pytest.mark.parametrize("count", [7, 8])
def test_evenly_spaced_species_rest_at_the_estimate(count):
    model = lv.Niche(kernels.Exponential(0.4, self_limitation=0.3))
    abundance = estimates.even_abundance(model, 1 / count, ring=True)
    rates = model.community(np.arange(count) / count).f(0, np.full(count, abundance))
    assert_allclose(rates, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("exponent", "expected"),
    [
        (1, np.nan),
        (2, np.nan),
        (2.2, 4.91014),
        (2.5, 4.61892),
        (3, 4.55125),
        (4, 4.59181),
        (6, 4.64541),
    ],
)
def test_the_fastest_wave(exponent, expected):
    found = estimates.fastest_wavenumber(lv.Niche(kernels.Stretched(exponent, 0.1)))
    assert_allclose(0.1 * found, expected, atol=6e-6)


def test_the_fastest_wave_under_a_kernel_of_ones_own():
    """The transform of 1 − x² is 4 (sin k − k cos k) / k³, least at the first zero of j₂."""
    model = lv.Niche(kernels.Custom(lambda x: 1 - x * x, 0.1, cutoff=1))
    assert_allclose(0.1 * estimates.fastest_wavenumber(model), 5.763459, rtol=1e-6)


def test_wave_growth_matches_the_linearised_continuum_on_a_grid():
    model, cells, supply = lv.Niche(), 400, 0.008
    density = estimates.uniform_density(model, supply=supply, ring=True)
    community = model.community(np.arange(cells) / cells)

    def slope(field):
        return field * community.f(0, field / cells) + supply

    uniform, wave = np.full(cells, density), np.cos(14 * np.pi * np.arange(cells) / cells)
    rest, response = jax.jvp(slope, (uniform,), (wave,))
    assert_allclose(rest, 0, atol=1e-6)
    growth = estimates.wave_growth(model, 14 * np.pi, supply=supply, ring=True)
    assert_allclose(response, growth * wave, atol=1e-7)


def test_the_fastest_wave_of_a_range_too_wide_for_a_field_and_its_derivative():
    def fastest(reach):
        return estimates.fastest_wavenumber(lv.Niche(kernels.Stretched(4, reach)))

    assert_allclose(fastest(2.0), 4.59181 / 2, rtol=2e-6)
    assert_allclose(jax.jacfwd(fastest)(2.0), -4.59181 / 4, rtol=1e-4)


@pytest.mark.parametrize("model", [lv.NicheField(), lv.Competition(alpha=0.5, species=2), None])
def test_a_model_that_is_no_niche_is_refused_by_name(model):
    two = residents([0.1, 0.5])
    calls = [
        lambda: measures.clusters(model, two),
        lambda: measures.invasion_fitness(model, two, 0.3),
        lambda: measures.exclusion_zones(model, two),
        lambda: estimates.even_abundance(model, 0.1),
        lambda: estimates.wave_growth(model, 10),
        lambda: estimates.richness_bound(model),
        lambda: estimates.closest_spacing(model),
        lambda: estimates.uniform_density(model),
        lambda: estimates.fastest_wavenumber(model),
    ]
    for call in calls:
        with pytest.raises(lv.InputError, match=f"needs a Niche model, not {type(model).__name__}"):
            call()
