"""What each experiment must find in its quick mode, by published values or independent solvers.

A check is given what the script printed, and the variables that it left. "The baseline" is a
compiled fixed-step solver that shares no code with lvjax: RK2 for niches, and Strang splitting at
step 0.1 for fields.
"""

import functools
import re

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

CHECKS = {}


def checks(name):
    return lambda check: CHECKS.setdefault(name, check)


def numbers(pattern, printed):
    """A row for each match, of the numbers in the pattern's one group."""
    matches = re.findall(pattern, printed, re.M)
    assert matches, f"{pattern} is not in:\n{printed}"
    rows = [re.findall(r"-?\d+(?:\.\d*)?(?:e[-+]\d+)?", match) for match in matches]
    return np.squeeze(np.array(rows, float))


# What each application prints beside a closed form, worked out here from its parameters.
THRESHOLDS = {
    "bioreactor": [100 / 12, 112 / 12],
    "displacement": [50 * np.log(7 / 4)],
    "games": [1 / 80, 600 / 7, 200 / 7],
    "harvest": [18 / 55, 0.816],
    "keystone": [80, 40],
    "nitrogen": [26 / 3.79, 56 / 2.9],
    "patch_area": [20],
    "pollution": [240, 200 / 3, 120],
    "salinity": [80 / 7, 86 / 3.9],
    "succession": [56 / 150, 16 / 21],
    "two_species_worked_example": [
        *(600 / 7, 200 / 7),
        *(-6 / 7, -3 / 7, -6 / 35, -2 / 7),
        *((-4 + np.sqrt(7.6)) / 7, (-4 - np.sqrt(7.6)) / 7),
    ],
    "weed_removal": [32 / 59],
}


def thresholds(expected, printed, left):
    # The slope of a run is only near its closed form, and the script holds it to that.
    found = re.findall(r"^(?!Its slope).*: (.*) \(closed form", printed, re.M)
    assert_allclose(np.array(", ".join(found).split(", "), float), expected, rtol=1e-6)


for name, expected in THRESHOLDS.items():
    CHECKS[f"applications/{name}"] = functools.partial(thresholds, expected)


@checks("applications/two_species_regimes")
def regimes(printed, left):
    # With equal capacities, a species invades if the other's effect on it is under 1.
    verdicts = re.findall(r"^α₁₂ = .*?(1 wins|2 wins|coexist|Founder control)", printed, re.M)
    assert verdicts == ["1 wins", "2 wins", "coexist", "Founder control"]


@checks("applications/random_communities")
def random_communities(printed, left):
    sigma, share, _ = left.cavity(0)
    # Bunin's integrals, by quadrature.
    assert_allclose(np.interp([0.5, 1, 1.3], sigma, share), [0.9587, 0.6811, 0.5428], atol=1e-4)
    gaps = numbers(r"survives is within (\S+)", printed)
    assert len(gaps) == 3 and gaps.max() < 0.045
    # His phases: one equilibrium for small σ, and no bound on growth for μ < −1.
    assert (left.phases[left.mus > 1, :2] == 0).all(), "at σ = 0.1 and 0.75"
    assert (left.phases[left.mus < -1] == 2).all()


@checks("niche/figure_1")
def niche_figure_1(printed, left):
    # The baseline's richness for σ = 1 and 4, without δ and with it. One run scatters by a tenth.
    assert_allclose(numbers(r": (\d+) species", printed), [28.8, 7.7, 35, 48], rtol=0.2)
    clusters = numbers(r"in (\d+) clusters", printed)
    assert {*clusters} <= {7, 8}
    assert numbers(r"steady, with (\d+) peaks", printed) == clusters[-1]


@checks("niche/figure_2")
def niche_figure_2(printed, left):
    # The baseline, over 200 runs at σ = 1, 1.8, 2, 2.2 and 4.
    mean, deviation = [29.1, 27.4, 25.8, 9.4, 7.7], np.array([1.4, 1.6, 3.8, 1.1, 0.7])
    assert (abs(left.finals.richness.mean(axis=1) - mean) < 3 * deviation / left.runs**0.5).all()
    assert_allclose(left.peak.height[3:], [2525, 2620], rtol=0.2)
    # The paper: the peak jumps at σ = 2, and past it lies at the fastest wave.
    assert 3 * left.peak.height[:3].max() < left.peak.height[3:].min()
    assert_allclose(left.peak.mode[3:], np.array([49.1014, 45.9181]) / (2 * np.pi), atol=1)


@checks("niche/figure_3")
def niche_figure_3(printed, left):
    # The baseline, over four runs: by a and then by R, each with equal and unequal strengths.
    expected = [[13.8, 28.8, 58], [12.5, 25, 47.5], [16, 28.8, 57], [13.2, 25, 50]]
    found = numbers(r"= [\d.]+: ([\d.]+)", printed).reshape(4, 3)
    assert_allclose(found, expected, rtol=0.15)
    assert (found < [25, 50, 100]).all(), "the paper's bound, 1 / 2aR"


@checks("niche/constant_kernel")
def constant_kernel(printed, left):
    # The total is logistic, and with no threshold the lowest strength of all wins.
    assert_allclose(numbers(r"⟨a⟩ is (\S+)", printed), [1, 1], atol=1e-4)
    assert left.winner == left.founders.strength.min()
    # Each founder's log share moves in proportion to its strength, which gives the last shares.
    strength, first = np.asarray(left.founders.strength), np.asarray(left.founders.abundance)
    shares = first * np.exp(-(strength / strength.min() - 1) * left.time)
    assert_allclose(left.mean_strength[-1], np.average(strength, weights=shares), rtol=1e-6)


@checks("niche/continuum")
def continuum(printed, left):
    assert numbers(r"σ = (\S+): no wave grows", printed).tolist() == [1, 2]
    # The minima of the kernels' transforms, by SciPy's quadrature.
    fastest = [4.91014, 4.61892, 4.55125, 4.59181, 4.64541]
    assert_allclose(numbers(r"k_L R = (\S+),", printed), fastest, atol=2e-5)
    assert (np.diff(left.result.density.max(axis=(1, 2))) > 0).all(), "the peaks go on narrowing"


@checks("niche/bounded")
def bounded(printed, left):
    (_, ring, ring_ends), (_, closed, ends) = numbers(r"^(?:periodic|closed) (.*)", printed)
    # The fastest wave fits 7.31 times in the axis. With a cluster at each end there is one more.
    assert_allclose([ring, closed], [7.31, 8.31], atol=0.5)
    assert ring_ends < 2 < ends


@checks("niche/branching")
def branching(printed, left):
    # (W² − R²) / 2, or 0 for R > W. Mutants alone give about the square of their step.
    assert_allclose(left.variance[:, 0], [0.0168, 0.0102, 0], rtol=0.1, atol=0.006**2)


@checks("niche/transition")
def transition(printed, left):
    # The baseline keeps 57 at σ = 1, and at σ = 4 the fastest wave fits 14.6 times.
    assert_allclose(numbers(r"^ring +richness(.*)", printed)[[0, 2]], [57, 14.6], rtol=0.1)
    # The paper: no gaps open below σ = 2, and above it there are only gaps.
    assert_allclose(numbers(r"in gaps, middle(.*)", printed)[:, [0, 2]], [[0, 1]] * 3, atol=0.01)


# The baseline's pattern, means and peaks, in the order of each figure's rows. Means that swing are
# rough. Where rounding decides the state, a row has None.
ROWS = {
    1: [
        ("steady", (0.9912, 0.4058), (7, 7)),
        ("steady", (1.2670, 0.1607), (15, 15)),
        None,
        ("unsettled", (1.5517, 0.1086), (10, 10)),
        None,
        ("uniform", (0.9890, 0.1099), (0, 0)),
    ],
    2: [
        ("steady", (1.1499, 0), (30, 0)),
        ("steady", (0.7001, 0.4908), (20, 10)),
        ("steady", (0, 1.1766), (0, 20)),
        ("steady", (1.3625, 0), (30, 0)),
    ],
    3: [
        ("steady", (1.5026, 0), (20, 0)),
        ("steady", (1.2008, 0), (15, 0)),
        *[("steady", (1.4922, 0), (20, 0))] * 2,
    ],
    5: [("oscillating", (0.19, 0.88), None), None],
    6: [
        ("steady", (0.2869, 0.4271), (10, 10)),
        ("steady", (0.2507, 0.2870), (10, 10)),
        ("steady", (0.3000, 0.4132), (5, 10)),
    ],
    7: [
        ("oscillating", (0.353, 0.465), (10, 10)),
        ("steady", (0.353, 0.515), (10, 10)),
        None,
        None,
    ],
    8: [
        *[("steady", (0.3859, 0.7204), (7, 14))] * 2,
        ("steady", (0.1454, 0.3629), (30, 30)),
        ("uniform-oscillating", None, (0, 0)),
    ],
}


def rows(expected, printed, left):
    found = re.findall(r"start \d: ([\w-]+).*; means (.*), (.*); peaks \[(.*), (.*)\]", printed)
    for (pattern, *values), row in zip(found, expected, strict=True):
        if row:
            values = np.array(values, float)
            assert pattern == row[0], row
            if row[1]:
                assert_allclose(values[:2], row[1], atol=0.02 if "oscil" in pattern else 0.002)
            if row[2]:
                assert tuple(values[2:]) == row[2], row


for number, expected in ROWS.items():
    CHECKS[f"nonlocal/figure_{number}"] = functools.partial(rows, expected)


@checks("nonlocal/figure_4")
def nonlocal_figure_4(printed, left):
    # The study: nothing oscillates below ω_v = 13, and its Figure 5 does, at (1.12, 1.08).
    oscillating = left.runs.pattern[..., 0] == "oscillating"
    assert not oscillating[0].any() and oscillating[1, 1, 0]


# The maps' means are the baseline's at t = 500, for ranges of 0, 50, 100, 150 and 200.
@checks("nonlocal/maps_competition")
def maps_competition(printed, left):
    assert left.both.all(), "the study: with both coefficients under 1, neither species is lost"
    assert_allclose(left.runs.mean[:, 1, 0], [0.9875, 1.4434, 1.3779, 1.4784, 1.5770], atol=0.003)
    assert_allclose(left.runs.mean[2, :, 1], [0.0397, 0.0768, 0.1531, 0.1401, 0.1314], atol=0.003)


@checks("nonlocal/maps_founders")
def maps_founders(printed, left):
    expected = np.zeros((5, 5, 2))
    expected[:, :, 0] = np.array([1, 1.4594, 1.3936, 1.4949, 1.5945])[:, None]
    expected[0, 1:] = [[0, 1.3762], [0, 1.3936], [0, 1.4949], [0, 1.5945]]
    # The winner passes through its uniform state, so rounding picks a peak more or less.
    assert_allclose(left.runs.mean, expected, rtol=0.07, atol=1e-6)
    assert (left.runs.survives == (expected > 0)).all()


@checks("nonlocal/maps_predation")
def maps_predation(printed, left):
    assert_allclose(left.runs.mean[1, 2:, 0], [0.2506, 0.1792, 0.1434], atol=0.003)
    assert_allclose(left.runs.mean[1, 2:, 1], [0.4983, 0.5350, 0.5707], atol=0.003)
    # The study: where the prey's range is the shorter, peaks are shared, and prey are fewer.
    assert len(left.fewer) == 10 and left.shared.all() and left.fewer.all()


@checks("nonlocal/plane")
def plane(printed, left):
    # By splitting in NumPy at step 0.1, with the exact transforms of the interval and the disc.
    expected = {
        ("line", "the study's start"): [[0.7694, 0.3791], [0, 1.1767]],
        ("plane", "the study's start"): [[1.1022, 0.3556], [0, 1.31]],
    }
    for case, means in expected.items():
        assert_allclose(left.fields[case].mean[:, 0], means, rtol=0.03, atol=1e-6)
    for place in left.spaces:
        assert (left.fields[place, "noise alone"].survives == [True, False]).all()


@checks("fits/gause")
def gause(printed, left):
    # The optima that SciPy's least squares finds. They lie in three different regimes.
    assert_allclose(numbers(r"sse (\S+)", printed), [3874.22, 2.2650, 17467.3], rtol=3e-5)
    alpha = numbers(r"^  alpha\.\S+ +(\S+)", printed)
    assert_allclose(alpha, [1.405, 0.3139, 2.735, 0.2048, 1.130, 1.086], rtol=2e-3)
    likeliest = re.findall(r"resamples:\n.*%  (.*)", printed)
    assert likeliest == ["coexistence", "aurelia wins", "founder control"]


@checks("fits/lynx_hare")
def lynx_hare(printed, left):
    # The optimum that SciPy's least squares finds.
    assert left.found.species == ("Hare", "Lynx")
    assert_allclose(numbers(r"sse (\S+)", printed), 2.01866, rtol=1e-5)
    assert_allclose([*left.found.parameters.values()], [0.5402, 0.02717, 0.7964, 0.02369], 3e-4)
    low, high = numbers(r"Small cycles last (.*) years", printed)
    assert 9 < low < 2 * np.pi / np.sqrt(0.5402 * 0.7964) < high < 11


@checks("fits/stein")
def stein(printed, left):
    published = pd.read_excel(left.experiment.data, "MmuE", header=None, index_col=0).iloc[2:13]
    order = [left.taxa.index(name.replace(" ", "_")) for name in published.index]
    theirs = left.theirs
    found = np.column_stack([theirs.interactions[:, order], theirs.growth, theirs.susceptibility])
    assert_allclose(found[order], published.iloc[:, :13].to_numpy(float), atol=1e-4)
    assert left.test.error < 0.8 * left.test.no_change_error


@checks("fits/cultures")
def cultures(printed, left):
    theirs = pd.read_csv(left.experiment.data.with_name("DSM_kfold.csv"))
    # The authors' forecasts are of other folds. Fisher's z has a standard error of 1 / √(n − 3).
    gap = np.arctanh(theirs["true"].corr(theirs["pred"])) - np.arctanh(left.r)
    assert abs(gap) < 3 / np.sqrt(len(left.observed) - 3)


@checks("fits/coverage")
def coverage(printed, left):
    # 95 % are promised. 40 data sets of six related parameters leave a standard error of 2 points.
    shares = numbers(r"([\d.]+) %", printed)
    assert len(shares) == 12 and 87 < shares.mean() < 100


@checks("fits/coverage_of_designs")
def coverage_of_designs(printed, left):
    shares = numbers(r"(?:growth|capacity|alpha|interactions) ([\d.]+) %", printed)
    assert len(shares) == 13 and 87 < shares.mean() < 100
    # Many cultures give the true interactions, and the penalty shrinks those from few.
    many, few = numbers(r"rise (\S+) for", printed)
    assert abs(many - 1) < 0.1 and 0.5 < few < many
