"""What every experiment starts with: its options, 64-bit floats, and a place for its figure."""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure


def compare(what: str, found: Any, exact: Any, tolerance: float = 1e-9) -> None:
    """Print a result beside its closed form, and stop if they differ."""
    found, exact = np.atleast_1d(found, exact)
    shown = [", ".join(f"{value:.10g}" for value in values) for values in (found, exact)]
    print(f"{what}: {shown[0]} (closed form: {shown[1]})")
    np.testing.assert_allclose(found, exact, rtol=tolerance, atol=0, err_msg=what)


class Experiment:
    """Reads `--quick` and `--out` from the command line; and a path, if `data` names a file."""

    def __init__(self, description: str | None, data: str | None = None) -> None:
        parser = argparse.ArgumentParser(description=description)
        if data:
            parser.add_argument("data", type=Path, help=f"the path of {data}")
        parser.add_argument("--quick", action="store_true", help="a small version, for tests")
        parser.add_argument("--out", type=Path, default=Path("figures"), help="figure folder")
        options = parser.parse_args()
        self.quick: bool = options.quick
        self.data: Path = getattr(options, "data", Path())
        script = Path(sys.argv[0]).resolve()
        self._path: Path = options.out / f"{script.parent.name}_{script.stem}.png"
        jax.config.update("jax_enable_x64", True)

    def save(self, figure: Figure) -> None:
        """Save the figure under the names of the script's folder and of the script."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(self._path, dpi=110)
        print(f"Saved {self._path}")
