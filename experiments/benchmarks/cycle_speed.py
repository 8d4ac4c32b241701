"""Cycles and their bifurcations, beside AUTO-07p: the same points, and the time for them.

It needs `auto-07p` and `gfortran`, as Debian packs them. AUTO's time is that of a whole process,
which compiles the model, follows the equilibrium that it is given, and then the cycle from its
Hopf point. That of lvjax is for a second search in one process, with no start.
"""

import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax

import lvjax as lv

FORTRAN = """
SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
  IMPLICIT NONE
  INTEGER, INTENT(IN) :: NDIM, ICP(*), IJAC
  DOUBLE PRECISION, INTENT(IN) :: U(NDIM), PAR(*)
  DOUBLE PRECISION, INTENT(OUT) :: F(NDIM)
  DOUBLE PRECISION, INTENT(INOUT) :: DFDU(NDIM, NDIM), DFDP(NDIM, *)
  DOUBLE PRECISION :: p, {names}
  p = PAR(1)
{body}
END SUBROUTINE
""" + "".join(
    f"SUBROUTINE {name}\nEND SUBROUTINE\n" for name in ("STPNT", "BCND", "ICND", "FOPT", "PVLS")
)
SCRIPT = """
import json
tight = dict(EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, NMX=2000, NPR=0, ITMX=12, ITNW=7, JAC=0, IID=0)
rests = run(
    e="model", NDIM={count}, IPS=1, IRS=0, ILP=1, ISP=2, ICP=[1], U={start}, PAR={{1: {low}}},
    DS=0.01, DSMIN=1e-8, DSMAX=0.1, UZSTOP={{1: [{low} - 1e-3, {high}]}}, MXBF=0, **tight
)
cycles = run(
    rests("HB1"), IPS=2, ICP=[1, 11], NTST=50, NCOL=4, DSMAX={stride},
    UZSTOP={{1: [{low}, {high}], 11: 80}}, **tight
)
kinds = {{"HB": "hopf", "PD": "period-doubling"}}
rows = [(row["TY name"], row["data"]) for row in [*rests[0], *cycles[0]]]
points = [(kinds[kind], data[0]) for kind, data in rows if kind in kinds]
points += [("homoclinic", data[0]) for _, data in rows[-1:] if data[-1] > 79]
json.dump(points, open("points.json", "w"))
"""


class Problem(NamedTuple):
    formulas: dict[str, str]
    low: float
    high: float
    start: list[float]
    """AUTO's equilibrium at the low end."""
    stride: float


def food_chain_start(b: float) -> list[float]:
    x = (b - 1 + ((b - 1) ** 2 + 1.5 * b) ** 0.5) / (2 * b)
    return [x, 0.125, (5 * x / (1 + b * x) - 0.4) * 12.5]


CHAIN = {
    "x": "x * (1 - x) - 5 * x * y / (1 + p * x)",
    "y": "y * (5 * x / (1 + p * x) - 0.4) - 0.1 * y * z / (1 + 2 * y)",
    "z": "z * (0.1 * y / (1 + 2 * y) - 0.01)",
}
PP2 = {"x": "3 * x * (1 - x) - x * y - p * (1 - exp(-5 * x))", "y": "y * (3 * x - 1)"}
PROBLEMS = {
    "pp2": Problem(PP2, 0, 1, [1 / 3, 2], 1),
    "Hastings–Powell to 2.35": Problem(CHAIN, 2, 2.35, food_chain_start(2), 0.5),
    "Hastings–Powell to 2.5": Problem(CHAIN, 2, 2.5, food_chain_start(2), 0.5),
}


def with_auto(problem: Problem) -> tuple[float, list[tuple[str, float]]]:
    lines = [f"  {name} = U({i})" for i, name in enumerate(problem.formulas, 1)]
    lines += [f"  F({i}) = {text}" for i, text in enumerate(problem.formulas.values(), 1)]
    body = "\n".join(lines)
    for number in ("0.4", "0.1", "0.01"):
        body = body.replace(number, f"{number}d0")
    fields = problem._asdict() | {"start": dict(enumerate(problem.start, 1))}
    with tempfile.TemporaryDirectory() as folder:
        names = ", ".join(problem.formulas)
        Path(folder, "model.f90").write_text(FORTRAN.format(names=names, body=body))
        Path(folder, "follow.auto").write_text(SCRIPT.format(count=len(problem.start), **fields))
        begun = time.perf_counter()
        quiet = {"stdin": subprocess.DEVNULL, "capture_output": True, "timeout": 60}
        subprocess.run(["auto-07p", "follow.auto"], cwd=folder, check=True, **quiet)
        return time.perf_counter() - begun, json.loads(Path(folder, "points.json").read_text())


def with_lvjax(problem: Problem) -> tuple[float, lv.Bifurcations]:
    begun = time.perf_counter()
    found = lv.bifurcations(
        lambda p: lv.Equations(problem.formulas, {"p": p}), problem.low, problem.high, cycles=True
    )
    return time.perf_counter() - begun, found


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # on so small a problem AUTO is quickest so
    jax.config.update("jax_enable_x64", True)
    for name, problem in PROBLEMS.items():
        first, found = with_lvjax(problem)
        pairs = [(with_auto(problem), with_lvjax(problem)[0]) for _ in range(5)]
        theirs = statistics.median(auto[0] for auto, _ in pairs)
        ours = statistics.median(seconds for _, seconds in pairs)
        print(f"{name}: AUTO {theirs:.2f} s; lvjax {ours:.2f} s, or {ours / theirs:.1f} times that")
        print(f"  Its first search took {first:.1f} s. It has {len(found)} points, ok={found.ok}.")
        for kind, value in pairs[0][0][1]:
            nearest = min(found.value[found.kind == kind], key=lambda x: abs(x - value))
            print(f"  {kind}: AUTO {value:.9f}, lvjax {nearest:.9f}")
