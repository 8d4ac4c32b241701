"""Does coexistence under strong competition survive in a plane?

With α = (1.5, 2) the local model keeps one species. On a line, the nonlocal study's Figure 2 keeps
both for ranges 20 and 25, on separate islands. Here the same model runs on a line, and in a plane
under discs, from the study's start with a little noise, and from noise alone.
"""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
rivals = lv.Competition(alpha=[[1, 1.5], [2, 1]], species=["u", "v"])
ranges = [20, 30] if experiment.quick else [17.5, 20, 22.5, 25, 27.5, 30]
time, runs, cells = (300, 1, 80) if experiment.quick else (4000, 2, 128)
starts = {
    "the study's start": lv.Profile(0.5, [0.5, -0.5], 100, noise=0.01),
    "noise alone": lv.Profile(0.5, noise=0.01),
}
spaces = {
    "line": lv.Spatial(rivals, 20),
    "plane": lv.Spatial(rivals, 20, length=(200, 200), spacing=200 / cells),
}
NAMES = {(True, True): "both", (True, False): "u", (False, True): "v", (False, False): "none"}

fields = {}
print(f"Who remains at t = {time} in each run, for a range of 20 for u, and these for v:")
print(" " * 26 + "".join(f"{reach:<11g}" for reach in ranges))
for place, space in spaces.items():
    for name, start in starts.items():
        found = lv.ensemble(space, start, time=time, runs=runs, over={"space.range.v": ranges})
        fields[place, name] = found
        who = [" ".join(NAMES[tuple(run)] for run in case) for case in found.survives.tolist()]
        print(f"{place + ', ' + name:26}" + "".join(f"{each:11}" for each in who), flush=True)

plane = fields["plane", "the study's start"]
for i, run in np.argwhere(plane.survives.all(axis=-1)):
    field = plane[i, run]
    print(
        f"In the plane at {ranges[i]:g}: {field.pattern} {lv.measures.morphology(field)[1]}, "
        f"means {field.mean.round(3)}, overlap {lv.measures.overlap(field)[0, 1]:.1g}"
    )
print(
    "Coexistence", "survives" if plane.survives.all(axis=-1).any() else "is lost", "in the plane."
)

figure, (left, *images) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for place, style in (("line", ":"), ("plane", "-")):
    means = fields[place, "the study's start"].mean.mean(axis=1)
    for mean, species, colour in zip(means.T, "uv", ("#0072B2", "#E69F00"), strict=True):
        left.plot(ranges, mean, style, marker="o", color=colour, label=f"{species}, {place}")
left.set(xlabel="range of v", ylabel="mean density", ylim=(0, None))
left.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
for ax, species in zip(images, "uv", strict=True):
    lv.plots.profiles(plane[ranges.index(20), 0], species=species, ax=ax)
    ax.set_title(f"{species}, with both ranges 20")
experiment.save(figure)
