import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvjax as lv

PAIR = lv.Competition(1, [10, 20], alpha=0.5, species=["C. difficile", "hare"])


@pytest.mark.parametrize("count", [1, 3, 7])
def test_the_row_suffers_and_the_column_acts(count):
    random = np.random.default_rng(count)
    growth, capacity, extra, n = random.uniform(0.5, 2, (4, count))
    matrix = random.uniform(size=(count, count))
    np.fill_diagonal(matrix, 1)
    felt = np.array([sum(matrix[i, j] * n[j] for j in range(count)) for i in range(count)])
    community = lv.Community(growth, matrix, susceptibility=extra, dose=3)
    competition = lv.Competition(growth, capacity, alpha=matrix, harvest=extra)
    assert_allclose(community.f(0, n), growth + felt + 3 * extra)
    assert_allclose(competition.f(0, n), growth * (1 - felt / capacity) - extra)


def test_one_alpha_stands_for_all_pairs_off_the_diagonal():
    assert PAIR.alpha.tolist() == [[1, 0.5], [0.5, 1]]
    assert lv.Competition([1, 1, 1], alpha=2).species == ("1", "2", "3")


def test_a_schedule_holds_its_ends_and_jumps_at_a_repeated_time():
    schedule = lv.Schedule([1, 3, 3, 4], [10, 20, 0, 5])
    assert_allclose([schedule(t) for t in (0, 2, 3, 3.5, 9)], [10, 15, 0, 2.5, 5])


@pytest.mark.parametrize(
    "key", ['alpha."C. difficile".hare', "alpha.C. difficile.hare", '"alpha.C. difficile.hare"']
)
def test_a_key_picks_one_entry_however_it_is_quoted(key):
    ramp = lv.Schedule([0, 1], [0, 4])
    model = lv.Scheduled(PAIR, {key: ramp, "alpha": lv.Schedule(0, 0.25)})
    assert model.at(0.5).alpha.tolist() == [[1, 2], [0.25, 1]]


def test_a_niche_community_measures_the_shorter_way_round():
    niche = lv.Niche(lv.kernels.Exponential(0.1, self_limitation=2), 0.5, dimensions=2)
    community = niche.community([[0.02, 0.98], [0.99, 0.02]])
    between = np.exp(-0.5)
    assert_allclose(community.interactions, -0.5 * np.array([[3, between], [between, 3]]))


def ramp(key, *values):
    return lv.Scheduled(PAIR, {key: lv.Schedule([0, 1], values)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lv.Competition([1, 1], alpha=np.ones((2, 3))), "2 × 3, but there are 2 species"),
        (lambda: lv.Competition(alpha=[[1, 2], [3]]), "rows of different lengths"),
        (lambda: lv.Competition(alpha=[[2, 0], [0, 1]]), "1 on its diagonal"),
        (lambda: lv.Competition(alpha=0.5), "number of species is unknown"),
        (lambda: lv.Competition(1, [1, 0], alpha=1), "capacity must be positive"),
        (lambda: lv.Community([1, np.nan], 0), "growth must be a finite number"),
        (lambda: lv.Community("fast", 0), "growth must be numeric"),
        (lambda: lv.Community(1, 0, species=["a", "a"]), "'a' twice"),
        (lambda: lv.Community(np.ones(5000), 0), "past the limit"),
        (lambda: lv.PredatorPrey(1, -1, 1, 1), "predation must be zero or positive"),
        (lambda: lv.Niche(np.exp), "kernels.Custom"),
        (lambda: lv.Niche(spread=1), "spread must be below 1"),
        (lambda: lv.Schedule([2, 1], [0, 0]), "must not decrease"),
        (lambda: lv.Schedule([1, 2], [0]), "one value for each time"),
        (lambda: ramp("capacty", 1, 2), "Did you mean 'capacity'"),
        (lambda: ramp("capacity.hair", 1, 2), "Did you mean 'hare'"),
        (lambda: ramp("capacity.hare", 1, -2), "capacity must be positive"),
        (lambda: ramp("alpha.hare", 1, 2), "takes two species"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, jax, lvjax as lv
before = dict(jax.config.values)
with_tables = {"plots", "explore", "Explorer", "fit", "Fit", "read_table", "sweep"}
[getattr(lv, name) for name in lv.__all__ if name not in with_tables]
assert not {"matplotlib", "pandas", "xarray", "openpyxl", "distributed", "bokeh"} & set(sys.modules)
[getattr(lv, name) for name in lv.__all__]
assert not {"distributed", "bokeh"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_whole_number_past_64_bits_is_a_number():
    assert lv.Competition(capacity=[10**20, 2.5], alpha=0).capacity.tolist() == [1e20, 2.5]
    with pytest.raises(lv.InputError, match="finite"):
        lv.Competition(capacity=[10**400, 1], alpha=0)
