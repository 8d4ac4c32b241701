"""A hint to XLA that is refused costs only speed."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "change",
    [
        "_xla._OPTIONS['xla_gone'] = True",
        "_xla._FOR_ONE_KERNEL = {'xla_gone': ''}",
        "sys.modules['jax.experimental.xla_metadata'] = None",
    ],
    ids=["an option", "the option for one kernel", "tags"],
)
def test_a_refused_hint_costs_no_answer(change):
    code = f"""
import sys, jax, numpy, lvjax as lv
from lvjax.hints import _xla
jax.config.update("jax_enable_x64", True)
{change}
space = lv.Spatial(lv.Competition(alpha=0, species=["u"]), 3, length=16)
mean = lv.spread(space, 0.5, time=1).mean
numpy.testing.assert_allclose(mean, 1 / (1 + numpy.exp(-1)), rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
