"""Who counts as lost, on paths that are given by formulas."""

import numpy as np
import pytest

from lvjax.kinds._fates import fates_of
from lvjax.solving import Status
from lvjax.trajectories import Trajectory


def crash(t):
    """It falls for 300, and recovers in 100."""
    return np.interp(t % 400, [0, 300, 400], [0, -60, 0])


@pytest.mark.parametrize("snapshots", [7, 201])
@pytest.mark.parametrize(
    ("own", "other", "end", "fate"),
    [
        (lambda t: -t, lambda t: np.exp(-t), 100, "lost"),
        (lambda t: -t, lambda t: -2 * t, 100, "lost"),
        (lambda t: -t + np.sin(t), lambda t: np.sin(t), 100, "lost"),
        (crash, lambda t: crash(t + 250), 140, "low"),
        (crash, lambda t: 0 * t, 1490, "low"),
        (lambda t: -t / 1000, lambda t: 0 * t, 100, ""),
    ],
)
def test_a_trough_is_no_loss(own, other, end, fate, snapshots):
    times = np.linspace(0, end, snapshots)
    logs, names = np.column_stack([own(times), other(times)]), ("a", "b")
    status = Status(times[-1], np.int32(0), np.int32(0), names)
    lost, low = fates_of(Trajectory(times, logs, logs[-1], np.full(2, np.nan), status, names))
    assert (lost[0], low[0]) == (fate == "lost", fate == "low")


@pytest.mark.parametrize("end", [25, 40, 120])
def test_the_command_loses_nobody_in_a_deep_closed_cycle(lvjax, end):
    said = lvjax(f"run predator-prey --set initial.abundance=[1500,5] --set run.time={end}").out
    assert "2 of 2 species remain" in said and "trough of a cycle" in said
