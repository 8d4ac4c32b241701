"""What analysis asks of a model, or of a family of them: its growth rate, and nothing else."""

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

from ... import _limits
from ..._checks import as_scalar, check_bounds
from ..._errors import InputError, short_repr, warn
from ..._types import Numbers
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
    digits,
    generic_numbers,
    matmul,
    present_block,
    stop_gradients,
    value_and_jacobian,
)
from .closed import Closed, spans
from .waves import Fastest, Waves, uniform_form

SpeciesOption = int | Sequence[str] | None
_PROBES = 4


class GrowthRate(eqx.Module):
    """The growth rates at abundances `n`, as a function of `p`: the time, or the parameters.

    The methods that a search calls from many places are under `jit`, so as to be traced once.
    """

    constants: list[Numbers]
    program: Program = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    open: bool = eqx.field(static=True, default=False)
    """Whether an absent species may not stay so. The program then gives dn/dt, and not f."""
    waves: Trace | None = None
    """For a family of fields."""
    forcing: Trace | None = None
    """For a model with a period. The last entry of `p` is then the time."""
    cancels: bool = eqx.field(static=True, default=False)
    """Whether terms may cancel exactly as an abundance vanishes, as those of 1 − exp(−n) do."""
    needs: Numbers | None = None
    is_true: Trace | None = None
    """The `needs` of a `View`, and its `holds` by `p` and `n`."""
    signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables stand in for signed ones; or nothing."""
    fading: Numbers | None = None
    """That of one `Closed` model. A family has none."""

    @property
    def written(self) -> "GrowthRate":
        """The model's own rate, which a `Resting` one is not."""
        return self

    @property
    def jumps(self) -> bool:
        """Whether the model's own rate jumps at some abundance."""
        return not self.linear and any(switch_layout_of_program(self.program).jumps)

    @property
    def holds(self) -> bool:
        """Whether its zeros include the states that are held on such a jump."""
        return False

    def given(self, p: Numbers, n: Array) -> Array:
        """dn/dt if `open`, or else f."""
        return self.program(self.constants, p, n)

    @jax.jit
    def __call__(self, p: Array, n: Array) -> Array:
        """If `open`, an absent species has 0 or, if it flows in or out, ±∞: see `invasion_at`."""
        rate = self.given(p, n)
        if self.open:
            endless = jnp.where(rate == 0, 0, not_a_switch(lambda: jnp.sign(rate)) * jnp.inf)
            return jnp.where(n == 0, endless, rate / jnp.where(n == 0, 1, n))
        if self.linear:
            return rate
        rate, _, slope = value_and_probe_at_zero(lambda n: self.given(p, n), n)
        return rate + slope

    def change(self, p: Array, n: Array) -> Array:
        """dn/dt."""
        rate = self.given(p, n)
        return rate if self.open else n * rate

    def flow_jacobian(self, p: Array, n: Array) -> Array:
        """That of dn/dt."""
        if self.open:
            return jax.jacfwd(lambda n: self.change(p, n))(n)
        rates, jacobian = self.with_jacobian(p, n)
        return jnp.diag(rates) + jnp.where(n[:, None] > 0, n[:, None] * jacobian, 0)

    @jax.jit
    def with_jacobian(self, p: Numbers, n: Numbers) -> tuple[Array, Array]:
        """The rates, and their derivatives by the abundances."""
        return value_and_jacobian(lambda n: self(p, n), n)

    def eigenvalues(self, p: Array, n: Array, present: Array) -> tuple[Array, Array]:
        """Those of an equilibrium among the species present, and then filler; and their error."""
        matrix = present_block(self.with_jacobian(p, n)[1], present, 0.0) * n
        # This bounds the eigenvalues, and like them it has no unit of abundance.
        size = jnp.sqrt(jnp.abs(jnp.diag(matmul(jnp.abs(matrix), jnp.abs(matrix))).sum()))
        # Near 0, a group's slow eigenvalue is no better than the proportions of its members.
        return block_eigenvalues(matrix, present), digits(0.5 if self.open else 0.7) * size

    def surfaces(self, p: Array, n: Array) -> Array:
        """The number of switches that hold an equilibrium."""
        return jnp.zeros((), int)

    def fastest_wave(self, p: Array, n: Array, present: Array) -> Fastest:
        """Among the species present, in a family of fields."""
        assert self.waves is not None
        return Fastest(*self.waves(p, n, present.astype(n.dtype)))

    def timetable(self, parameters: Array) -> Array:
        """The period of the forcing, and then the times within it of its switches; or ∞."""
        assert self.forcing is not None
        return self.forcing(parameters)

    def total(self, *more: Array) -> Array:
        """A sum of the constants and of these. It has a derivative by whatever any of them has."""
        arrays = filter(eqx.is_inexact_array, (*self.constants, *more))
        return sum(
            (jnp.sum(x * (1 + generic_numbers(x.size).reshape(x.shape))) for x in arrays),
            jnp.zeros(()),
        )

    def allows(self, present: Numbers) -> Numbers:
        """Whether a state of just these species is possible, as it is in any open system."""
        return True if self.needs is None else spans(self.needs, present)

    def admits(self, p: Array, n: Array) -> Array:
        """Whether nothing flows in or out of the species that are absent."""
        return ((n != 0) | (self.change(p, n) == 0)).all() if self.open else jnp.bool_(True)

    @jax.jit
    def rounding(self, p: Array, n: Array) -> Array:
        """How near to 0 each rate counts as 0, in its own units.

        That is how far it moves when every number that goes into it changes in its last digits.
        """
        constants, *arguments = jax.lax.stop_gradient((self.constants, p, n))
        rng = np.random.default_rng(0)

        def shaken(value: Array, probe: Array, *, alike: bool = False) -> Array:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return value
            phase = 1e3 * rng.random() + 2.399 * jnp.arange(value.size).reshape(value.shape)
            if alike:
                # What cancels must still do so: equal numbers move alike, and 1 or 0.5 stay.
                phase = 1e3 * (256 * jnp.frexp(jnp.abs(jnp.nan_to_num(value)))[0] % 1)
            return value * (1 + digits(0.8) * jnp.sin(phase * probe)).astype(value.dtype)

        def rates(probe: Array) -> Array:
            numbers = [shaken(each, probe, alike=self.cancels) for each in constants]
            rate = dataclasses.replace(self, constants=numbers)
            return rate.given(*(shaken(each, probe) for each in arguments))

        moved = jax.vmap(rates)(jnp.arange(_PROBES + 1.0))
        noise = jnp.nan_to_num(jnp.abs(moved[1:] - moved[0]), posinf=0).max(axis=0)
        return (
            noise / jax.lax.stop_gradient(jnp.where(n == 0, 1, jnp.abs(n))) if self.open else noise
        )


def well_mixed(model: Any, ring: bool = False) -> Model:
    """A model itself, or that of a field's uniform states."""
    if isinstance(model, FieldModel):
        return UniformField(uniform_form(model, ring)[0])
    if ring:
        raise InputError("ring is for fields, but this model is not in space.")
    return with_array_leaves(check_model(model))


def rate_in_time(model: Model, species: SpeciesOption) -> GrowthRate:
    """A model's rate, with p the time."""
    names = chosen_species(check_model(model), species) or names_of(model, None)
    model = prepare(model, names)
    return with_fading(_traced(lambda t: (model, t), (), names), model)


def with_fading(rate: GrowthRate, model: Model) -> GrowthRate:
    """The rate of one model, with the modes that it has gained if it is `Closed`."""
    if not isinstance(model, Closed):
        return rate
    return dataclasses.replace(rate, fading=stop_gradients(model.fading))


def warn_of_holding(advice: str = "") -> None:
    """For a model that changes in time, where no time was given. `advice` is another way out."""
    text = "The model changes in time, and is taken as it is at t = 0. Give at_time to choose."
    warn(f"{text} {advice}".strip())


def growth_rate_at(model: Model, species: SpeciesOption, time: Any) -> tuple[GrowthRate, Numbers]:
    """A model's rate, and the time at which to hold it still."""
    refuse_signed(model, "This analysis")
    rate = rate_in_time(model, species)
    if time is None and rate.program.degree(0):
        warn_of_holding()
    return rate, check_bounds(as_scalar(0.0 if time is None else time, "at_time"), "at_time")


def is_forced(model: Any, species: SpeciesOption = None) -> bool:
    """Whether a model without space changes in time, and repeats after its period."""
    if not isinstance(model, Model) or period_of(model) is None:
        return False
    rate = rate_in_time(model := prepare(model, species), species)
    return rate.program.degree(0) > 0 and has_stated_period(model, len(rate.species))


def check_family(family: Any) -> Callable[..., Any]:
    """Return `family`, if it may be one."""
    if isinstance(family, Model | FieldModel) or not callable(family):
        raise InputError(
            "Give a function from numbers to a model, such as "
            f"lambda k: lv.Competition(capacity=[k, 80], alpha=0.5), not {short_repr(family)}."
        )
    return family


def growth_rate_of_family(
    family: Callable[..., Any],
    example: Sequence[Any],
    species: SpeciesOption,
    ring: bool = False,
    *,
    forced: bool = False,
    advice: str = "",
    seen: Callable[[Model], Model] = lambda model: model,
) -> GrowthRate:
    """A family's rate, with p the list of its arguments. It must accept those of `example`.

    One with a period is held still, unless it may be `forced`. The warning adds `advice`. Each
    member, without its space, is `seen` as a `Viewpoint` has it.
    """
    member = check_family(family)(*example)
    sample = rate_in_time(well_mixed(member, ring), species)
    names, shape = sample.species, (len(example),)
    forced = forced and is_forced(member, names)
    if sample.program.degree(0) and not forced:
        warn_of_holding(advice)

    def fastest(p: Array, n: Array, present: Array) -> Array:
        n = decode_variables(mixed(*p), n) if rate.signed else n
        waves = Waves(*uniform_form(family(*p), ring), jnp.zeros(()), n, present > 0)
        return jnp.stack(waves.fastest())

    def mixed(*p: Array) -> Model:
        refuse_signed(model := seen(well_mixed(family(*p), ring)), "This analysis")
        return model

    try:
        if forced:
            return _forced(mixed, len(example), names)
        rate = _traced(lambda p: (mixed(*p), jnp.zeros(())), shape, names)
        if not isinstance(member, FieldModel):
            return rate
        waves = trace(fastest, shape, (len(names),), (len(names),))
        return dataclasses.replace(rate, waves=waves)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The search differentiates the function that makes the model, so write it with "
            "jax.numpy: jnp.exp for math.exp or np.exp, and jnp.where for if."
        ) from error


def _forced(family: Callable[..., Any], arguments: int, species: tuple[str, ...]) -> GrowthRate:
    def timetable(p: Array) -> Array:
        # As traced values, its numbers are not written into the loop that finds the switches.
        model = jax.tree.map(
            lambda x: jnp.add(x, 0) if eqx.is_inexact_array(x) else x, underlying_model(family(*p))
        )
        period = jnp.asarray(period_of(model), float)
        clock = TimeDependence.of(
            model, Kinetics.of(model, len(species)).given, len(species), period
        )
        return jnp.append(period, clock.switch_times(period, _limits.SWITCHES + 1))

    rate = _traced(lambda p: (family(*p[:-1]), p[-1]), (arguments + 1,), species)
    return dataclasses.replace(rate, forcing=trace(timetable, (arguments,)))


def _traced(
    member: Callable[[Array], tuple[Model, Array]], shape: tuple[int, ...], species: tuple[str, ...]
) -> GrowthRate:
    """`member` gives the model and the time for a `p`."""
    forms = []

    def rate(p: Array, n: Array) -> Array:
        model, time = member(p)
        kinetics = Kinetics.of(model, len(species))
        view = (model.needs, model.signed) if isinstance(model, View) else (None, ())
        cancels = isinstance(model, View) and form_of(underlying_model(model), len(species)).cancels
        forms.append((kinetics.form._replace(cancels=kinetics.form.cancels or cancels), *view))
        return kinetics.change(time, n) if kinetics.form.open else kinetics.given(time, n)

    count = len(species)
    traced, (form, needs, signed) = trace(rate, shape, (count,)), forms[0]
    is_open = form.open
    if is_open and traced.program.degree(1) <= 2 and has_own_factor(traced, shape, count):
        traced, is_open = trace(functools.partial(_per_head, traced), shape, (count,)), False
    program, constants = traced
    is_true = None
    if needs is not None:
        is_true = trace(lambda p, n: cast(View, member(p)[0]).holds(n), shape, (count,))
    linear = not is_open and program.degree(1) <= 1
    return GrowthRate(
        constants,
        program,
        species,
        linear,
        is_open,
        cancels=is_open and form.cancels,
        needs=needs,
        is_true=is_true,
        signed=signed,
    )


def _per_head(change: Trace, p: Array, n: Array) -> Array:
    """If dn_i/dt = n_i f_i with a linear f, then f_i is the slope of that by n_i, halfway to 0."""

    def slope(own: Array) -> Array:
        return own @ jax.jvp(functools.partial(change, p), (n - own * n / 2,), (own,))[1]

    return jax.vmap(slope)(jnp.eye(len(n)))
