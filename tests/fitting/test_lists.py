"""A built-in model or an error model is known wherever a fit must know of it."""

import re

import numpy as np
import pytest

import lvjax as lv
from lvjax.fitting._options import ERRORS
from lvjax.fitting._problem.priors import priors
from lvjax.fitting._study.error_models import ERROR_MODELS
from lvjax.fitting._study.frames import arrange
from lvjax.fitting._study.template import is_predator_prey
from lvjax.kinds._built_in import MODELS
from lvjax.models import parameters
from lvjax.tables import StatedRoles

BUILT_IN = [name for name in MODELS if name != "equations"]


def words_of_help(lvjax):
    return set(re.findall(r"[\w-]+", lvjax("fit --help").out))


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_has_a_prior_for_each_parameter_and_its_roles(name, lvjax):
    cls, keys, *_ = MODELS[name]
    needed = {key: 1.0 for key in keys if key not in ("supply", "susceptibility", "dose")}
    model = cls(**needed, species=("a", "b"))
    roles = StatedRoles(**dict.fromkeys(StatedRoles._fields))
    data = arrange({"day": np.arange(4), "a": [1, 2, 3, 4], "b": [2, 3, 5, 6]}, roles, None)[0]
    assert set(parameters(model)) <= set(priors(model, data))
    assert is_predator_prey(cls) == (MODELS[name].species == ("prey", "predator"))
    assert name in words_of_help(lvjax)


def test_every_error_model_can_be_asked_for_and_is_in_the_help(lvjax):
    assert tuple(ERROR_MODELS) == ERRORS
    for name in ERRORS:
        assert f'`"{name}"`' in lv.fit.__doc__
        assert f'`"{name}"`' in lv.Fit.__doc__
        assert name in str(lv.fit.__annotations__["error"])
        assert name in words_of_help(lvjax)
