"""The growth rates of a model, or of a family of models, in the one form that analysis uses.

A `GrowthRate` holds the traced program of f(p, n), where dn_i/dt = n_i f_i. For one model `p` is
the time, and for a family it is the vector of parameters. So the same searches serve both.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.errors
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from ... import _limits
from ..._checks import as_scalar, check_bounds
from ..._errors import InputError, short_repr, warn
from ..._types import Numbers, Scalar
from ...models import (
    FieldModel,
    Kinetics,
    Model,
    UniformField,
    View,
    check_model,
    chosen_species,
    decode_variables,
    form_of,
    has_stated_period,
    names_of,
    period_of,
    prepare,
    refuse_signed,
    underlying_model,
    value_and_probe_at_zero,
    with_array_leaves,
)
from ...programs import (
    Program,
    Trace,
    has_own_factor,
    not_a_switch,
    switch_layout_of_program,
    trace,
)
from ...solving import (
    TimeDependence,
    block_eigenvalues,
    generic_numbers,
    matmul,
    present_block,
    stop_gradients,
    value_and_jacobian,
)
from .closed import Closed, can_set_totals
from .tolerances import COMPOUND_ROUNDING, DOUBLE_ROOT_ERROR, ROUNDING
from .waves import FastestWave, Waves, uniform_form

SpeciesOption = int | Sequence[str] | None
"""The number or the names of the species, for a model that leaves them open."""

Parameters = Float[Numbers, "..."]
"""The `p` of a `GrowthRate`: a time, of shape (), or a family's values, of shape (parameters,)."""

# How many random perturbations estimate the rounding error of a rate.
_PROBES = 4


class GrowthRate(eqx.Module):
    """The per-capita growth rates f(p, n), where `p` is the time or a family's parameters.

    The methods that a search calls from many places are under `jit`, so as to be traced once.
    """

    constants: list[Numbers]
    """The numbers that `program` closes over."""
    program: Program = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    """Whether f = r + A n, as in a Lotka–Volterra model."""
    open: bool = eqx.field(static=True, default=False)
    """Whether an absent species may not stay so. The program then gives dn/dt, and not f."""
    waves: Trace | None = None
    """For a family of fields, the program behind `fastest_wave`."""
    forcing: Trace | None = None
    """For a model with a period, the program behind `timetable`. `p` then ends with the time."""
    cancels: bool = eqx.field(static=True, default=False)
    """Whether terms may cancel exactly as an abundance vanishes, as those of 1 − exp(−n) do."""
    needs: Numbers | None = None
    """For a `View`, its `needs`: the weighted sums that the species present must be able to set."""
    satisfies_view: Trace | None = None
    """For a `View`, its `holds` as a function of `p` and `n`: whether a zero is a true one."""
    signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables stand in for signed ones. It is empty if none does."""
    added_decay: Numbers | None = None
    """For one `Closed` model, the decay rates that it has added. A family has none."""

    @property
    def written(self) -> "GrowthRate":
        """The rate as the model writes it: this one, unless it is a `SlidingRate`."""
        return self

    @property
    def jumps(self) -> bool:
        """Whether the model's own rate jumps at some abundance."""
        return not self.linear and any(switch_layout_of_program(self.program).jumps)

    @property
    def has_sliding_states(self) -> bool:
        """Whether the zeros of this rate include the states that are held on a jump."""
        return False

    def defining_rate(
        self, p: Parameters, n: Float[Numbers, " species"]
    ) -> Float[Numbers, " species"]:
        """Return what the program computes: dn/dt if the model is `open`, and otherwise f."""
        return self.program(self.constants, p, n)

    @jax.jit
    def __call__(self, p: Parameters, n: Float[Array, " species"]) -> Float[Array, " species"]:
        """Return the per-capita growth rates.

        In an `open` model an absent species gets 0, or ±∞ if it flows in or out. For its rate of
        invasion, use `invasion_at`.
        """
        rate = self.defining_rate(p, n)
        if self.open:
            if_absent = jnp.where(rate == 0, 0, not_a_switch(lambda: jnp.sign(rate)) * jnp.inf)
            return jnp.where(n == 0, if_absent, rate / jnp.where(n == 0, 1, n))
        if self.linear:
            return rate
        rate, _, slope = value_and_probe_at_zero(lambda n: self.defining_rate(p, n), n)
        return rate + slope

    def change(self, p: Parameters, n: Float[Numbers, " species"]) -> Float[Numbers, " species"]:
        """Return dn/dt."""
        rate = self.defining_rate(p, n)
        return rate if self.open else n * rate

    def flow_jacobian(
        self, p: Parameters, n: Float[Numbers, " species"]
    ) -> Float[Array, "species species"]:
        """Return the Jacobian of dn/dt by the abundances: the community matrix."""
        if self.open:
            return jax.jacfwd(lambda n: self.change(p, n))(n)
        rates, jacobian = self.with_jacobian(p, n)
        return jnp.diag(rates) + jnp.where(n[:, None] > 0, n[:, None] * jacobian, 0)

    @jax.jit
    def with_jacobian(
        self, p: Parameters, n: Float[Numbers, " species"]
    ) -> tuple[Float[Array, " species"], Float[Array, "species species"]]:
        """Return the per-capita rates f_i, and their Jacobian ∂f_i/∂n_j."""
        return value_and_jacobian(lambda n: self(p, n), n)

    def eigenvalues(
        self, p: Parameters, n: Float[Numbers, " species"], present: Bool[Numbers, " species"]
    ) -> tuple[Complex[Array, " species"], Float[Array, ""]]:
        """Return an equilibrium's eigenvalues among the species present, and their rounding error.

        They come by falling real part, and filler takes up the rest of the array.
        """
        matrix = present_block(self.with_jacobian(p, n)[1], present, 0.0) * n
        # This bounds the eigenvalues, and like them it has no unit of abundance.
        size = jnp.sqrt(jnp.abs(jnp.diag(matmul(jnp.abs(matrix), jnp.abs(matrix))).sum()))
        # Near 0, a group's slow eigenvalue is no better than the proportions of its members.
        tolerance = DOUBLE_ROOT_ERROR if self.open else COMPOUND_ROUNDING
        return block_eigenvalues(matrix, present), tolerance() * size

    def surfaces(self, p: Parameters, n: Float[Numbers, " species"]) -> Int[Array, ""]:
        """Return the number of switches that hold an equilibrium."""
        return jnp.zeros((), int)

    def fastest_wave(
        self, p: Parameters, n: Float[Numbers, " species"], present: Bool[Numbers, " species"]
    ) -> FastestWave:
        """For a family of fields, return the wave that grows fastest among the species present."""
        assert self.waves is not None
        return FastestWave(*self.waves(p, n, present.astype(n.dtype)))

    def timetable(self, parameters: Float[Numbers, " parameters"]) -> Float[Numbers, " slots"]:
        """Return the period of the forcing, and then the times of its switches, padded with ∞."""
        assert self.forcing is not None
        return self.forcing(parameters)

    def generic_sum(self, *more: Numbers) -> Float[Array, ""]:
        """Return a generic weighted sum of the constants and of `more`.

        Its value means nothing. It serves as one number that depends on whatever is differentiated.
        """
        arrays = filter(eqx.is_inexact_array, (*self.constants, *more))
        return sum(
            (jnp.sum(x * (1 + generic_numbers(x.size).reshape(x.shape))) for x in arrays),
            jnp.zeros(()),
        )

    def allows(self, present: Bool[Numbers, " species"]) -> bool | Bool[Numbers, ""]:
        """Whether a state of just these species is possible, as it is in any open system."""
        return True if self.needs is None else can_set_totals(self.needs, present)

    def admits(self, p: Parameters, n: Float[Numbers, " species"]) -> Bool[Numbers, ""]:
        """Whether nothing flows in or out of the species that are absent."""
        return ((n != 0) | (self.change(p, n) == 0)).all() if self.open else jnp.bool_(True)

    @jax.jit
    def rounding(self, p: Parameters, n: Float[Array, " species"]) -> Float[Array, " species"]:
        """Return how near to 0 each per-capita rate counts as 0, in its own units.

        That is how far it moves when every number that goes into it changes in its last digits.
        """
        constants, *arguments = jax.lax.stop_gradient((self.constants, p, n))
        rng = np.random.default_rng(0)

        def perturb(value: Array, probe: Array, *, alike: bool = False) -> Array:
            """Change the last digits in a way that differs by `probe`. Probe 0 changes nothing."""
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return value
            # Steps of the golden angle give the entries phases that are far apart.
            phase = 1e3 * rng.random() + 2.399 * jnp.arange(value.size).reshape(value.shape)
            if alike:
                # What cancels must still do so: equal numbers move alike, and 1 or 0.5 stay.
                phase = 1e3 * (256 * jnp.frexp(jnp.abs(jnp.nan_to_num(value)))[0] % 1)
            return value * (1 + ROUNDING() * jnp.sin(phase * probe)).astype(value.dtype)

        def perturbed_rates(probe: Array) -> Array:
            numbers = [perturb(each, probe, alike=self.cancels) for each in constants]
            rate = dataclasses.replace(self, constants=numbers)
            return rate.defining_rate(*(perturb(each, probe) for each in arguments))

        rates = jax.vmap(perturbed_rates)(jnp.arange(_PROBES + 1.0))
        noise = jnp.nan_to_num(jnp.abs(rates[1:] - rates[0]), posinf=0).max(axis=0)
        if self.open:
            return noise / jax.lax.stop_gradient(jnp.where(n == 0, 1, jnp.abs(n)))
        return noise


def well_mixed(model: object, ring: bool = False) -> Model:
    """Return a model without space: the model itself, or that of a field's uniform states."""
    if isinstance(model, FieldModel):
        return UniformField(uniform_form(model, ring)[0])
    if ring:
        raise InputError("ring is for fields, but this model is not in space.")
    return with_array_leaves(check_model(model))


def rate_in_time(model: Model, species: SpeciesOption) -> GrowthRate:
    """Return the `GrowthRate` of one model, whose `p` is the time."""
    names = chosen_species(check_model(model), species) or names_of(model, None)
    model = prepare(model, names)
    return with_added_decay(_trace_rate(lambda t: (model, t), (), names), model)


def with_added_decay(rate: GrowthRate, model: Model) -> GrowthRate:
    """Return the rate of `model`, with its `added_decay` filled in if the model is `Closed`."""
    if not isinstance(model, Closed):
        return rate
    return dataclasses.replace(rate, added_decay=stop_gradients(model.added_decay))


def warn_of_freezing(advice: str = "") -> None:
    """Warn that a model that changes in time is taken at t = 0. `advice` is another way out."""
    text = "The model changes in time, and is taken as it is at t = 0. Give at_time to choose."
    warn(f"{text} {advice}".strip())


def growth_rate_at(
    model: Model, species: SpeciesOption, time: Scalar | None
) -> tuple[GrowthRate, Float[Numbers, ""]]:
    """Return a model's rate, and the checked time at which to hold it still.

    With no `time` that is 0, with a warning if the rate depends on the time.
    """
    refuse_signed(model, "This analysis")
    rate = rate_in_time(model, species)
    if time is None and rate.program.degree(0):
        warn_of_freezing()
    return rate, check_bounds(as_scalar(0.0 if time is None else time, "at_time"), "at_time")


def is_forced(model: object, species: SpeciesOption = None) -> bool:
    """Whether a model without space changes in time, and repeats after its period."""
    if not isinstance(model, Model) or period_of(model) is None:
        return False
    model = prepare(model, species)
    rate = rate_in_time(model, species)
    return rate.program.degree(0) > 0 and has_stated_period(model, len(rate.species))


def check_family(family: object) -> Callable[..., Any]:
    """Return `family`, or raise if it cannot be a function from numbers to a model."""
    if isinstance(family, Model | FieldModel) or not callable(family):
        raise InputError(
            "Give a function from numbers to a model, such as "
            f"lambda k: lv.Competition(capacity=[k, 80], alpha=0.5), not {short_repr(family)}."
        )
    return family


def growth_rate_of_family(
    family: Callable[..., Any],
    example: Sequence[Scalar] | Float[Numbers, " parameters"],
    species: SpeciesOption,
    ring: bool = False,
    *,
    forced: bool = False,
    advice: str = "",
    seen: Callable[[Model], Model] = lambda model: model,
) -> GrowthRate:
    """Return the `GrowthRate` of a family of models, whose `p` is the vector of its arguments.

    Args:
        family: A function from numbers to a model or a field.
        example: Arguments that `family` accepts.
        species: Their number or names, if the models leave that open.
        ring: For fields, whether to count only the waves that fit the domain.
        forced: Whether a model with a period keeps its seasons. Otherwise it is held at t = 0.
        advice: What to add to the warning that a model is held so.
        seen: Turns each member, without its space, into the model to analyse: `Coordinates.of`.
    """
    member = check_family(family)(*example)
    sample = rate_in_time(well_mixed(member, ring), species)
    names = sample.species
    shape = (len(example),)
    forced = forced and is_forced(member, names)
    if sample.program.degree(0) and not forced:
        warn_of_freezing(advice)

    def fastest_wave(p: Array, n: Array, present: Array) -> Array:
        n = decode_variables(mixed_member(*p), n) if rate.signed else n
        waves = Waves(*uniform_form(family(*p), ring), jnp.zeros(()), n, present > 0)
        return jnp.stack(waves.fastest())

    def mixed_member(*p: Array) -> Model:
        model = seen(well_mixed(family(*p), ring))
        refuse_signed(model, "This analysis")
        return model

    try:
        if forced:
            return _forced_rate(mixed_member, len(example), names)
        rate = _trace_rate(lambda p: (mixed_member(*p), jnp.zeros(())), shape, names)
        if not isinstance(member, FieldModel):
            return rate
        waves = trace(fastest_wave, shape, (len(names),), (len(names),))
        return dataclasses.replace(rate, waves=waves)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The search differentiates the function that makes the model, so write it with "
            "jax.numpy: jnp.exp for math.exp or np.exp, and jnp.where for if."
        ) from error


def _forced_rate(
    family: Callable[..., Model], arguments: int, species: tuple[str, ...]
) -> GrowthRate:
    """Return the rate of a family with a period. Its `p` is the arguments, and then the time."""

    def timetable(p: Array) -> Array:
        # As traced values, its numbers are not written into the loop that finds the switches.
        model = jax.tree.map(
            lambda x: jnp.add(x, 0) if eqx.is_inexact_array(x) else x, underlying_model(family(*p))
        )
        period = jnp.asarray(period_of(model), float)
        clock = TimeDependence.of(
            model, Kinetics.of(model, len(species)).defining_rate, len(species), period
        )
        return jnp.append(period, clock.switch_times(period, _limits.SWITCHES + 1))

    rate = _trace_rate(lambda p: (family(*p[:-1]), p[-1]), (arguments + 1,), species)
    return dataclasses.replace(rate, forcing=trace(timetable, (arguments,)))


def _trace_rate(
    member: Callable[[Array], tuple[Model, Array]], shape: tuple[int, ...], species: tuple[str, ...]
) -> GrowthRate:
    """Trace a rate whose `p` has this `shape`. `member` gives the model and the time for a `p`."""
    count = len(species)
    # The model exists only inside the trace, so what is static about it is noted on the way.
    noted = []

    def rate(p: Array, n: Array) -> Array:
        model, time = member(p)
        kinetics = Kinetics.of(model, count)
        needs, signed, cancels = None, (), False
        if isinstance(model, View):
            needs, signed = model.needs, model.signed
            cancels = form_of(underlying_model(model), count).cancels
        form = kinetics.form._replace(cancels=kinetics.form.cancels or cancels)
        noted.append((form, needs, signed))
        return kinetics.change(time, n) if kinetics.form.open else kinetics.defining_rate(time, n)

    traced = trace(rate, shape, (count,))
    form, needs, signed = noted[0]
    is_open = form.open
    if is_open and traced.program.degree(1) <= 2 and has_own_factor(traced, shape, count):
        # It is a Lotka–Volterra model that is written as dn/dt, so it can be solved as one.
        traced = trace(functools.partial(_per_capita_of_quadratic, traced), shape, (count,))
        is_open = False
    program, constants = traced
    satisfies_view = None
    if needs is not None:
        satisfies_view = trace(lambda p, n: cast(View, member(p)[0]).holds(n), shape, (count,))
    linear = not is_open and program.degree(1) <= 1
    return GrowthRate(
        constants,
        program,
        species,
        linear,
        is_open,
        cancels=is_open and form.cancels,
        needs=needs,
        satisfies_view=satisfies_view,
        signed=signed,
    )


def _per_capita_of_quadratic(
    change: Trace, p: Parameters, n: Float[Array, " species"]
) -> Float[Array, " species"]:
    """Recover a linear f from dn_i/dt = n_i f_i, without dividing by an abundance that may be 0.

    The slope of dn_i/dt by n_i, taken where n_i is halved, is exactly f_i.
    """

    def slope(unit: Array) -> Array:
        return unit @ jax.jvp(functools.partial(change, p), (n - unit * n / 2,), (unit,))[1]

    return jax.vmap(slope)(jnp.eye(len(n)))
