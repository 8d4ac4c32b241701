"""Bunin's phase diagram of random communities, with the cavity solution drawn over it.

With S species, α off the diagonal has mean μ/S, deviation σ/√S and correlation γ.
"""

import warnings

import numpy as np
from _setup import Experiment
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.stats import norm

import lvjax as lv

experiment = Experiment(__doc__)
S, runs, cells = (100, 4, 5) if experiment.quick else (200, 5, 12)
model = lv.Random(lv.Competition(alpha=0, species=S), alpha={"mean": 4 / S, "deviation": 0})


def cavity(correlation: float) -> tuple[np.ndarray, ...]:
    """Along Δ: σ, the share that survives, and the μ below which abundances grow without bound."""
    gap = np.geomspace(40, 0.3, 600) - 1.2
    w0 = norm.cdf(gap)
    w1 = gap * w0 + norm.pdf(gap)
    w2 = w0 + gap * w1
    sigma = np.sqrt(w2) / (w2 + correlation * w0)
    return sigma, w0, -gap * sigma * np.sqrt(w2) / w1


# Each community is run from two starts, which come to the same end if its equilibrium is unique.
mus, sigmas = np.linspace(-1.5, 5, cells), np.linspace(0.1, 2.7, cells)
starts = np.random.default_rng(0).uniform(0.01, 1, (2, S))
over = {"alpha.mean": mus / S, "alpha.deviation": sigmas / S**0.5, "initial": starts}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", RuntimeWarning)  # runs that grow without bound are expected
    # As abundances soar, the steps shrink. A bounded run needs far fewer than these.
    controls = {"time": 400, "snapshots": 0, "tolerance": 1e-4, "max_steps": 4000}
    found = lv.ensemble(model, over=over, runs=runs, **controls)
apart = np.abs(np.diff(found.final, axis=2)[:, :, 0]).mean(-1) > 0.05 * found.final.mean((2, 4))
phases = np.where(found.status.ok.all(axis=2), apart, 2)

figure = Figure(figsize=(11, 4.6), layout="constrained")
left, right = figure.subplots(1, 2)
fills = {"one equilibrium": "#A3DBC6", "many attractors": "#F5D48F", "unbounded growth": "#BBBBBB"}
# Each cell mixes the colours of its runs.
left.pcolormesh(mus, sigmas, to_rgba_array([*fills.values()])[phases.T].mean(axis=0))
box = {"xlim": left.get_xlim(), "ylim": left.get_ylim()}
sigma, _, edge = cavity(0)
exact = sigma <= 2**0.5
(line,) = left.plot(edge[exact], sigma[exact], "k", label="cavity solution")
(dashes,) = left.plot(edge[~exact], sigma[~exact], "k--", label="the same, past its validity")
left.plot([0, box["xlim"][1]], [2**0.5] * 2, "k")
left.set(xlabel="μ", ylabel="σ", title=f"{S} species, γ = 0", **box)
patches = [Patch(color=fill, label=name) for name, fill in fills.items()]
left.legend(handles=[*patches, line, dashes], loc="lower right")

# One community's share scatters like S tosses of a coin, by up to 0.05 for 100 species. So it takes
# many to test the theory, which is itself exact only to the order of 1 / S.
runs = 32
for correlation in (-0.5, 0, 0.5):
    limit = 2**0.5 / (1 + correlation)
    sigmas = np.linspace(0.2, 0.92, cells) * min(limit, 1.8)
    over = {"alpha.correlation": [correlation], "alpha.deviation": sigmas / S**0.5}
    found = lv.ensemble(model, 0.1, over=over, runs=runs, time=1500, snapshots=0, tolerance=1e-5)
    assert found.status.ok.all()
    shares = (found.final[0] > 1e-5).mean(axis=-1)
    sigma, share, _ = cavity(correlation)
    (line,) = right.plot(sigma[sigma < limit], share[sigma < limit], label=f"γ = {correlation}")
    errors = shares.std(axis=-1, ddof=1) / runs**0.5
    right.errorbar(sigmas, shares.mean(axis=-1), errors, fmt="o", color=line.get_color())
    unique = sigma < limit
    theory = np.interp(sigmas, sigma[unique], share[unique])
    gaps = np.abs(shares.mean(axis=-1) - theory)
    print(f"γ = {correlation}: the share that survives is within {gaps.max():.3f} of the theory")
    assert (gaps < 4 * np.sqrt(theory * (1 - theory) / (S * runs)) + 1 / S).all()
right.set(xlabel="σ", ylabel="share that survives", title="μ = 4", xlim=(0, 1.8), ylim=(0.4, 1.02))
right.legend()
experiment.save(figure)
