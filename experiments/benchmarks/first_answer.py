"""A whole new process for each verb, over T, the time to import JAX and diffrax. Run it when idle.

Cold, it has no cache. Warm, `lv.setup()` has cached an earlier process with other numbers.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

from assembly_speed import timed

OWN = """
class Own(lv.Model):
    mortality: float
    def f(self, t, n):
        eaten = 1 / (0.3 + n[0])
        return jax.numpy.array([1 - n[0] - eaten * n[1], eaten * n[0] - self.mortality])
"""
PAIR = "lv.Competition([1, 0.8], [{}, 80], alpha=[[1, 0.5 * x], [0.6, 1]])"
CALLS = {
    "equilibria, competition": f"lv.equilibria({PAIR.format(100)})",
    "equilibria, Holling–Tanner": "lv.equilibria(lv.HollingTanner(x, 0.1, 0.2))",
    "bifurcations, competition": f"lv.bifurcations(lambda k: {PAIR.format('k')}, 0, 200)",
    "bifurcations, Holling–Tanner": "lv.bifurcations(lambda r: lv.HollingTanner(x, 0.1, r), 0.05, 1)",
    "limit_cycle": "lv.limit_cycle(lv.HollingTanner(x, 0.1, 0.1), [0.5, 0.5], time=1000)",
    "assemble": "lv.assemble(lv.Niche(strength=0.1 * x), jax.random.key(0), time=1e5)",
    "spread": f"lv.spread(lv.Spatial({PAIR.format(100)}, [25, 15]), lv.Profile(9, 1, 100), time=100)",
    "simulate, own model": "lv.simulate(Own(0.4 * x), [0.5, 0.5], time=100)",
    "equilibria, own model": "lv.equilibria(Own(0.4 * x))",
}
COMMANDS = {
    "lvjax analyze --vary": "analyze coexistence --vary capacity.1 0 200 --set growth.1={x}",
    "lvjax run niche": "run niche --set strength={x}e-1",
}


def arguments(name: str, x: float) -> list[str]:
    if name in COMMANDS:
        return ["-m", "lvjax", *COMMANDS[name].format(x=x).split()]
    own = OWN * ("Own" in CALLS[name])
    return ["-c", f"import jax, lvjax as lv\nlv.setup()\nx = {x}\n{own}\nprint({CALLS[name]})"]


def seconds(name: str, x: float, cache: str) -> float:
    if name != "lvjax explore":
        return timed(arguments(name, x), cache).seconds
    command = [sys.executable, "-m", "lvjax", "explore", "--no-browser", "--set", f"growth.1={x}"]
    start, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        next(line for line in process.stdout or () if "http" in line)
        taken = time.perf_counter() - start
        process.kill()
    return taken


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="time only the rows that hold one of these")
    parser.add_argument("--repeats", type=int, default=3)
    options, rows, imports = parser.parse_args(), {}, []
    for name in (*CALLS, *COMMANDS, "lvjax explore"):
        for _ in range(options.repeats * any(word in name for word in options.words or [""])):
            with tempfile.TemporaryDirectory() as cache:
                imports.append(timed(["-c", "import jax, diffrax"], cache).seconds)
                rows.setdefault(name, []).append([seconds(name, x, cache) for x in (1, 1.1)])
    print(f"T = {(unit := statistics.median(imports)):.2f} s")
    for name, pairs in rows.items():
        cold, warm = (statistics.median(each) / unit for each in zip(*pairs, strict=True))
        print(f"{name:30} cold {cold:4.1f} T, warm {warm:4.2f} T")
