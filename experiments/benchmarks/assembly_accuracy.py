"""How far final richness is from that of compiled RK2 at step 0.05, on the same colonists."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import compiled
import diffrax
import jax
import numpy as np

import lvjax as lv


def as_tables(colonists: compiled.Colonists) -> dict[str, Any]:
    """The arguments with which `assemble` replays these colonists."""
    time, position, abundance, strength = colonists
    first = time == 0
    arrivals = lv.Arrivals(time[~first], position[~first], strength[~first])
    return {
        "founders": lv.Founders(position[first], abundance[first], strength[first]),
        "immigration": lv.Immigration(arrivals=arrivals),
    }


def replayed(exponent: float, runs: int, **options: Any) -> list[int]:
    """lvjax's final richness on the colonists of `compiled.richness`."""
    model = lv.Niche(lv.kernels.Stretched(exponent))

    def run(seed: int) -> int:
        tables = as_tables(compiled.draw(seed, 1e5))
        return int(lv.assemble(model, time=1e5, **tables, **options).richness)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(run, range(runs)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    print("σ  method                mean richness  mean |difference| ± s.e.  runs that agree")
    for exponent in (1, 2, 4):
        reference = np.array(compiled.richness(exponent, runs, 0.05))
        for method, found in {
            "compiled, step 0.05": reference,
            "compiled, step 0.5": compiled.richness(exponent, runs, 0.5),
            "lvjax, defaults": replayed(exponent, runs),
            "lvjax, Tsit5 at 1e-8": replayed(
                exponent, runs, solver=diffrax.Tsit5(), tolerance=1e-8
            ),
        }.items():
            error = np.abs(found - reference)
            print(
                f"{exponent}  {method:21} {np.mean(found):13.2f}  {error.mean():10.3f} ± "
                f"{error.std() / runs**0.5:<12.3f} {(error == 0).mean():14.0%}",
                flush=True,
            )
