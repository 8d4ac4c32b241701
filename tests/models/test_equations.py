"""Typed equations, and their parser."""

import math
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lvjax as lv


def value(formula, n=0.7, t=2.5):
    return float(lv.Equations({"N": formula}).dndt(t, np.array([n]))[0])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-N^2", -0.49),
        ("2^-1^2 + 2**3**2", 512.5),
        ("1 - 2 - 3 / 4 / 5 * 2", -1.3),
        ("-t % 2", 1.5),
        ("(-N)^3 + N^1 + N^1.5", 0.357 + 0.7**1.5),
        ("(0 < N < 0.5) + 2 * (N <= t) + 4 * (t == 2.5) + 8 * (t != 2.5)", 6),
        ("where(t > 3, 1, N) * max(1, t, 2) * min(N, 1)", 1.225),
        ("N * where(t - 2.5, 1, 2) - 0", 1.4),
        ("exp(log(N)) + sqrt(4) + abs(-1) + sin(pi / 2) + cos(0) + tanh(0)", 5.7),
        ("1e-1 × N − .5\n + 2.\u00a0", 1.57),
        ("felt(N) / N", 1),
        ("floor(t) + 10 * ceil(t) + 100 * round(t + N) + 1000 * sign(N - t) + floor(-N)", -669),
        ("log10(1e3) + log2(8) + tan(atan(N)) + asin(1) / pi + acos(1)", 7.2),
        ("cosh(N) - sinh(N) + erf(1) + erf(N)", math.exp(-0.7) + math.erf(1) + math.erf(0.7)),
    ],
)
@pytest.mark.filterwarnings("ignore:The model asks whether t")
def test_arithmetic(formula, expected):
    assert value(formula) == pytest.approx(expected)


def _joined(parts):
    (first, a), (sign, apply), (second, b) = parts
    return f"({first}{sign}{second})", apply(a, b)


_SIGNS = {
    "+": operator.add,
    " - ": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: a / (b or math.nan),
}
_LEAVES = st.sampled_from([("N", 0.7), ("t", 2.5), ("3", 3.0), ("0", 0.0), ("N^2", 0.49)])
_TREES = st.recursive(
    _LEAVES,
    lambda inner: (
        st.tuples(inner, st.sampled_from([*_SIGNS.items()]), inner).map(_joined)
        | inner.map(lambda each: (f"-{each[0]}", -each[1]))
        | inner.map(lambda each: (f"tanh({each[0]})", math.tanh(each[1])))
    ),
    max_leaves=10,
)


@settings(max_examples=150)
@given(_TREES)
def test_random_formulas_have_the_value_that_they_were_built_with(tree):
    if math.isfinite(tree[1]):
        assert value(tree[0]) == pytest.approx(tree[1], abs=1e-12)


_PIECES = [
    *[
        "N",
        "t",
        "x",
        "1",
        ".5",
        "1e",
        "1e999",
        "(",
        ")",
        ",",
        "+",
        "-",
        "*",
        "/",
        "%",
        "^",
        "**",
        "<",
        "=",
        "==",
        "exp",
        "where",
        "felt",
        "max",
        "floor",
        "delay",
        "(t",
        "]",
        "_",
        "'",
        "[",
        "²",
        "α",
    ],
    " ",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(_PIECES), max_size=9).map("".join) | st.text(max_size=20))
def test_any_text_is_a_model_or_gets_its_place(text):
    try:
        model = lv.Equations({"N": text})
    except lv.InputError as error:
        place = int(str(error).partition("at character ")[2].partition(":")[0])
        assert 1 <= place <= len(text) + 1
    else:
        assert model.equations == {"N": text}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("growht * N", "character 1: Unknown name 'growht'. Did you mean 'growth'"),
        ("growth * n", "character 10: .*Did you mean 'N'"),
        ("growth * N (1 - N)", "character 12: A sign is missing"),
        ("2N", "character 2: A sign is missing"),
        ("growth * (1 - N", "character 10: This bracket is never closed"),
        ("growth * N)", "closes none"),
        ("growth *", "missing at the end"),
        ("ln(N)", "Did you mean 'log'"),
        ("growth * N(t - 1)", "character 10: There are no delays"),
        ("N[t-1]", "no delays"),
        ("delay(N, 1)", "no delays"),
        ("N(t) * growth", "Write N alone, without \\(t\\).\n"),
        ("growth(t) * N", "define it as a formula in t"),
        ("N(", "A sign is missing"),
        ("pow(N, 2)", "a\\^b"),
        ("Heaviside(N)", "as a comparison"),
        ("exq(N)", "Did you mean 'exp'"),
        ("where(N, 1)", "takes 3 arguments, but has 2"),
        ("0,5 * N", "Write 0.5"),
        ("N²", "N\\^2"),
        ("felt(2 * N)", "one species"),
        ("__import__('os').system('true')", "Unknown function"),
        ("N.__class__", "has no meaning"),
        ("(" * 60 + "N" + ")" * 60, "limit of 50"),
        ("-" * 9000 + "N", "limit of 50"),
        ("N+" * 6000 + "N", "past the limit of 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes(formula, message):
    with pytest.raises(lv.InputError, match=message):
        lv.Equations({"N": formula}, {"growth": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"C. difficile": "1"},), "cannot name the species"),
        (({"t": "1"},), "own meaning"),
        (({"N": "N"}, {"N": 1}), "both a species and a parameter"),
        (({"N": "r"}, {"r": [1, 2]}), "r must be one number"),
        (({"N": "r"}, {"r": np.nan}), "finite"),
        (({"N": None},), "must be text"),
        (("N * (1 - N)",), "each species its formula"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(lv.InputError, match=message):
        lv.Equations(*arguments)


@st.composite
def _nested(draw):
    """A formula of definitions that use earlier ones, shuffled; and the same, written out."""
    long, short = {"N": "N", "M": "M", "t": "t", "2": "2"}, {}
    for number in range(draw(st.integers(1, 6))):
        shape = draw(st.sampled_from(["{} * {}", "{} - {}", "{} / (1 + {}^2)", "floor({}) * {}"]))
        parts = [draw(st.sampled_from([*long])) for _ in range(2)]
        short[name := f"d{number}"] = shape.format(*parts)
        long[name] = f"({shape.format(*(long[part] for part in parts))})"
    return name, dict(draw(st.permutations([*short.items()]))), long[name]


@settings(max_examples=120)
@given(_nested())
def test_definitions_mean_what_they_would_if_written_out(case):
    name, definitions, written = case
    short = lv.Equations({"N": name, "M": "M * N"}, definitions=definitions)
    long, n = lv.Equations({"N": written, "M": "M * N"}), np.array([0.7, 1.9])
    assert short._factored == long._factored
    assert_allclose(short.dndt(2.5, n), long.dndt(2.5, n), rtol=1e-12)


@settings(max_examples=400)
@given(st.lists(st.lists(st.sampled_from([*"abN+*(", "floor", ")"]), max_size=4), min_size=2))
def test_any_definitions_are_a_model_or_get_their_fault(pieces):
    definitions = dict(zip("ab", map(" ".join, pieces), strict=False))
    try:
        model = lv.Equations({"N": "a"}, definitions=definitions)
    except lv.InputError as error:
        assert "at character" in str(error) or "in a circle" in str(error)
    else:
        assert model.definitions == definitions


def test_a_long_chain_of_definitions_is_worked_out_once():
    """Written out, it would have 2³⁰⁰ terms."""
    halves = {f"d{i}": f"(d{i + 1} + d{i + 1}) / 2" for i in range(300)} | {"d300": "N * (2 - N)"}
    assert lv.Equations({"N": "d0"}, definitions=halves).f(0, np.array([0.5])) == 1.5


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "b", "b": "1 + c", "c": "a * N"}, "circle: a uses b, which uses c, which uses a"),
        ({"a": "a"}, "a uses a"),
        ({"a": "1", "N": "1"}, "both a species and a definition"),
        ({"a": "1", "t": "1"}, "own meaning"),
        ({"a": "N +"}, "In the formula for a, at character 4"),
        ({"a": None}, "must be text"),
        (["a"], "must be a dict"),
        ({f"d{i}": 1 for i in range(1001)}, "limit of 1,000"),
    ],
)
def test_bad_definitions(definitions, message):
    with pytest.raises(lv.InputError, match=message):
        lv.Equations({"N": "a"}, definitions=definitions)


def test_definitions_in_a_scenario_its_result_and_a_condition(lvjax, tmp_path):
    text = 'model = "equations"\n[initial]\nabundance = 1\n[run]\ntime = 5\n[parameters]\nr = 1\n'
    text += '[equations]\nN = "births"\n[definitions]\nbirths = "r * N"\nmass = "2 * N"\n'
    (tmp_path / "a.toml").write_text(text + '[[disturbance]]\nwhen = "mass > 16"\nfactor = 0.125\n')
    assert "2.3189" in lvjax("run a.toml --out a.nc").out
    assert "2.3189" in lvjax("run a.nc").out
    assert "1.6487" in lvjax("run a.nc --set r=0.1").out
    assert "7.389" in lvjax("run a.toml --set 'definitions.births=0.4 * r * N'").out
    assert "Did you mean" in lvjax("run a.toml --set definitions.birhts=N").err
    lines = lvjax("run a.toml --set 'definitions.births=r * N(t - 1)'").err.splitlines()
    assert "no delays" in lines[0] and lines[1:] == ["  r * N(t - 1)", "      ^"]


def test_a_condition_cannot_read_a_definition_that_moves_in_another_way():
    model = lv.Equations({"N": "N * season"}, period=1, definitions={"season": "t < 0.5"})
    with pytest.raises(lv.InputError, match="a definition that needs t"):
        lv.simulate(model, 1, time=1, disturbances=lv.Disturbance(when="N * season > 2"))


def test_typed_competition_is_solved_as_the_linear_model_that_it_is():
    formulas = {
        "x": "x * (1 - x / 100) - lambda * x * y",
        "y": "0.8 * y - y^2 / 100 - 0.006 * x * y",
    }
    found = lv.equilibria(lv.Equations(formulas, {"lambda": 0.005}))
    assert found.complete
    assert_allclose(found.abundance[-1], [600 / 7, 200 / 7])


@pytest.mark.parametrize(
    ("loss", "slope"),
    [
        ("1 - exp(-3 * N)", 3),
        ("log(1 + 3 * N)", 3),
        ("1 - (1 + 6 * N)^-0.5", 3),
        ("sqrt(4 + 12 * N) - 2", 3),
        ("1 - 1 / (1 + 3 * N)", 3),
        ("log10(1 + N)", 1 / math.log(10)),
        ("sinh(3 * N) + erf(N)", 3 + 2 / math.pi**0.5),
        ("2^N - 1", math.log(2)),
        ("tanh(1 + N) - tanh(1)", math.cosh(1) ** -2),
    ],
)
def test_a_rate_per_head_keeps_its_digits_however_it_is_spelled(loss, slope):
    model = lv.Equations({"N": loss})
    for n in 0, 1e-12, 1e-30:
        assert model.f(0, np.array([n]))[0] == pytest.approx(slope, rel=1e-10)


def test_a_subclass_may_add_to_the_rate_per_head_of_formulas_with_an_inflow():
    class Harvested(lv.Equations):
        def f(self, t, n):
            return super().f(t, n) - 1

    assert_allclose(Harvested({"N": "2 - N"}).f(0.0, np.array([0.5])), (2 - 0.5) / 0.5 - 1)
