"""Figure 1 of Pigolotti et al. (2007): who is left along the niche axis, for four kernels."""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
time = 5e5
figure, panels = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")

cases = [(exponent, extra) for extra in (0, 1) for exponent in (1, 4)]
for ax, (exponent, extra) in zip(panels.flat, cases, strict=True):
    model = lv.Niche(lv.kernels.Stretched(exponent, range=0.1, self_limitation=extra), strength=0.1)
    final = lv.ensemble(model, time=time)[0]
    title = f"σ = {exponent}, δ = {extra}: {final.richness} species"
    if exponent > 2:
        title += f" in {lv.measures.clusters(model, final).number} clusters"
    lv.plots.community(final, model, ax=ax).set_title(title)
    print(title)

# The continuum, started from the last community. Its Dirac weight stands for δ = 1.
continuum = lv.NicheField(lv.kernels.Stretched(4, range=0.1, self_limitation=0.005), strength=0.1)
cells = len(continuum.position)
start = np.histogram(final.position, cells, (0, 1), weights=final.abundance * cells)[0] + 1
field = lv.spread(continuum, start, time=2e4)
scale = final.abundance.max() / field.final.max()
ax.plot(field.position, scale * field.final[0], color="#D55E00", label="continuum, rescaled")
ax.legend(loc="upper right", fontsize="small")
print(f"The continuum is {field.pattern}, with {field.peaks[0]} peaks")

experiment.save(figure)
