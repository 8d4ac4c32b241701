"""Sizes past which input is refused, before memory is spent on it."""

from ._errors import InputError

# Species. A search that visits every subset of them costs twice as much for each one more.
SPECIES = 4096  # in any model
LINEAR_SUBSET_SPECIES = 16  # for all equilibria of a linear model
NONLINEAR_SUBSET_SPECIES = 12  # for all equilibria of any other
NONLINEAR_BRANCH_SPECIES = 8  # for all branches of a nonlinear model, or of a field
CYCLE_SUBSET_SPECIES = 8  # for all periodic orbits
CYCLE_SPECIES = 32  # for the one periodic state that a run reaches
FOLLOWED_SPECIES = 512  # for the one equilibrium that a run reaches, and for feasibility
GRAPH_SPECIES = 8  # in a picture of an invasion graph
LYAPUNOV_SPECIES = 128  # for Lyapunov exponents
WAVE_SPECIES = 64  # for a dispersion relation
HABITAT_SPECIES = 16  # for invasion rates in a habitat

# Analysis
SWITCHES = 1024  # times in one period at which a model switches
BRANCH_STEPS = 20_000  # steps of continuation along one branch
BIFURCATION_ROWS = 256  # rows that a traced search keeps
MAP_POINTS = 16_000_000  # points in a map of regimes, or numbers in a dispersion relation
SLIDERS = 64  # parameters in the explorer

# Niches and space
DIMENSIONS = 16  # axes of a niche
GRID_CELLS = 1_000_000  # cells along one axis
FIELD_NUMBERS = 4_000_000  # cells × species
ARRIVALS = 2_000_000  # immigrants in one assembly

# Typed formulas and scenarios
FORMULA_LENGTH = 10_000  # characters in one formula
EQUATIONS_LENGTH = 100_000  # characters in all of a model's formulas
FORMULA_DEPTH = 50  # levels of nesting in a formula
KEY_DEPTH = 32  # levels of nesting in a scenario
DEFINITIONS = 1000  # named formulas in one model

# Runs and sweeps
SNAPSHOTS = 100_000  # recorded times of one run
MEMBERS = 1_000_000  # runs in an ensemble or a sweep
REBUILDS = 100_000  # combinations in a sweep for which the job is built anew
STORED_NUMBERS = 200_000_000  # numbers in a result that is held in memory

# Fits
FIT_SPECIES = 200  # in any fit
FIT_LINEAR_SPECIES = 64  # in a fit of a linear model's trajectories
FIT_PARAMETERS = 400  # in a fit of any other model's trajectories
FIT_CELLS = 2_000_000  # series × times × species
FIT_DERIVATIVES = 20_000_000  # entries of a Jacobian
FIT_COUNTS = 2_000_000  # observations
FIT_REPEATS = 100_000  # starts, or resamples

# Files
FILE_BYTES = 100_000_000
LINES = 5_000_000
CELLS = 20_000_000


def check_limit(count: float, limit: int, what: str, advice: str = "") -> None:
    """Raise `InputError` if `count` is past `limit`. `what` names the things that were counted."""
    if count > limit:
        shown = f"{round(count):,}" if count < 1e18 else f"{float(min(count, 1e308)):.3g}"
        raise InputError(f"{shown} {what} is past the limit of {limit:,}. {advice}".strip())
