"""Figure 2 of Pigolotti et al. (2007): a pattern appears as the kernel's exponent passes 2."""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
runs = 10 if experiment.quick else 1000
exponents = [1, 1.25, 1.5, 1.8, 1.9, 2, 2.05, 2.1, 2.2, 2.5, 3, 3.5, 4, 5, 6]
if experiment.quick:
    exponents = [1, 1.8, 2, 2.2, 4]

finals = lv.ensemble(lv.Niche(), runs=runs, time=1e5, over={"exponent": exponents})
peak = lv.measures.structure_peak(lv.measures.structure_function(finals).mean(axis=1))
fastest = [lv.estimates.fastest_wavenumber(lv.Niche(lv.kernels.Stretched(e))) for e in exponents]

print("σ      richness (s.d.)   max of mean S   its mode   k_L / 2π")
for i, (exponent, richness) in enumerate(zip(exponents, finals.richness, strict=True)):
    linear = "none" if np.isnan(fastest[i]) else f"{fastest[i] / (2 * np.pi):.2f}"
    print(
        f"{exponent:<6} {richness.mean():8.2f} ({richness.std():.2f})"
        f"{peak.height[i]:16.0f} {peak.mode[i]:10} {linear:>10}"
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
left.plot(exponents, peak.height, "o-", color="#0072B2")
left.set(xlabel="exponent σ", ylabel="maximum of the mean S", ylim=(0, None))
left.set_title(f"{runs} runs for each σ")
for exponent, box in ((1.8, (0.42, 0.13, 0.22, 0.3)), (2.2, (0.76, 0.13, 0.22, 0.3))):
    inset = lv.plots.structure(finals[exponents.index(exponent)], ax=left.inset_axes(box))
    inset.set(xlabel="", ylabel="", title=f"σ = {exponent}")
    inset.set_xlabel("mode", fontsize="small", labelpad=0)
    inset.tick_params(labelsize="x-small")
right.plot(exponents, peak.wavenumber, "o", color="#0072B2", label="$k_m$, simulated")
right.plot(exponents, fastest, "-", color="#D55E00", label="$k_L$, linear theory")
right.set(xlabel="exponent σ", ylabel="wavenumber of the maximum", ylim=(0, None))
right.legend(frameon=False)
for ax in (left, right):
    ax.axvline(2, color="0.7", linestyle=":")
experiment.save(figure)
