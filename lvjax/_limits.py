"""Sizes past which input is refused, before memory is spent on it."""

from ._errors import InputError

SPECIES = 4096
LINEAR_SUBSET_SPECIES = 16
NONLINEAR_SUBSET_SPECIES = 12
NONLINEAR_BRANCH_SPECIES = 8
CYCLE_SUBSET_SPECIES = 8
CYCLE_SPECIES = 32
FOLLOWED_SPECIES = 512
GRAPH_SPECIES = 8
SWITCHES = 1024
BRANCH_STEPS = 20_000
BIFURCATION_ROWS = 256
LYAPUNOV_SPECIES = 128
MAP_POINTS = 16_000_000
DIMENSIONS = 16
GRID_CELLS = 1_000_000
FIELD_NUMBERS = 4_000_000
WAVE_SPECIES = 64
HABITAT_SPECIES = 16
FORMULA_LENGTH = 10_000
EQUATIONS_LENGTH = 100_000
FORMULA_DEPTH = 50
KEY_DEPTH = 32
DEFINITIONS = 1000
SLIDERS = 64
ARRIVALS = 2_000_000
SNAPSHOTS = 100_000
MEMBERS = 1_000_000
REBUILDS = 100_000
STORED_NUMBERS = 200_000_000
FIT_SPECIES = 200
FIT_PARAMETERS = 400
FIT_LINEAR_SPECIES = 64
FIT_CELLS = 2_000_000
FIT_DERIVATIVES = 20_000_000
FIT_COUNTS = 2_000_000
FIT_REPEATS = 100_000
FILE_BYTES = 100_000_000
LINES = 5_000_000
CELLS = 20_000_000


def check_limit(count: float, limit: int, what: str, advice: str = "") -> None:
    """Refuse `count` of `what` if that is past `limit`."""
    if count > limit:
        shown = f"{round(count):,}" if count < 1e18 else f"{float(min(count, 1e308)):.3g}"
        raise InputError(f"{shown} {what} is past the limit of {limit:,}. {advice}".strip())
