"""The continuum of Pigolotti et al. (2007): which waves grow, and what stops them."""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
figure, (waves, comb) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")

exponents = (1, 2, 2.2, 2.5, 3, 4, 6)
states = [lv.dispersion(lv.NicheField(lv.kernels.Stretched(each))) for each in exponents]
lv.plots.dispersion(*states, ax=waves)
for text, exponent, state in zip(waves.get_legend().texts, exponents, states, strict=False):
    text.set_text(f"σ = {exponent}")
    scaled = 0.1 * state.fastest.wavenumber
    fastest = f"k_L R = {scaled:.5f}, a period of {2 * np.pi / scaled:.3f} R"
    print(f"σ = {exponent}: {'no wave grows' if state.onset == 'none' else fastest}")

families = {
    "exponent": (lambda x: lv.NicheField(lv.kernels.Stretched(x)), 1, 4),
    "Dirac weight": (lambda x: lv.NicheField(lv.kernels.Stretched(self_limitation=x)), 0, 1),
    "supply": (lambda x: lv.NicheField(supply=x), 0, 20),
    "diffusion": (lambda x: lv.NicheField(diffusion=x), 0, 1e-3),
}
for name, search in () if experiment.quick else families.items():
    print(f"The onset of patterns is at {name} = {lv.bifurcations(*search).first('pattern'):.6g}")

# With no supply, diffusion or Dirac term, the peaks narrow for ever.
result = lv.spread(lv.NicheField(), lv.Profile(50, 1, period=1 / 7), time=250, snapshots=6)
for time, density in zip(result.time[1:], result.density[1:, 0], strict=True):
    comb.plot(result.position, density, linewidth=1, label=f"t = {time:g}")
comb.set(xlabel="niche position", ylabel="density", xlim=(0.05, 0.38), title="σ = 4")
comb.legend(frameon=False)
experiment.save(figure)
