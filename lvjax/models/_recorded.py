"""The classes that stand in for a user's model, kernel or function once `prepare` has traced it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._types import Numbers, Scalar, Values
from ..kernels import Kernel, mirrored
from ..programs import Recording
from ._base import Model
from ._kinetics import Form, read_form


class RecordedFunction(Recording):
    """A user's traced function: the shape of a kernel, or a growth rate along a niche axis."""

    def __call__(self, point: Array) -> Array:
        return self.run("value", point)


class RecordedKernel(Recording, Kernel):
    """A user's traced subclass of `Kernel`. Its integral and transform are found by quadrature."""

    def __call__(self, distance: Values) -> Array:
        def shape(scaled: Array) -> Array:
            values = jax.vmap(lambda x: self.run("value", x))(unit * scaled.ravel())
            return values.reshape(scaled.shape)

        # `mirrored` needs a shape that varies on a scale of 1. The unit is a power of 2 near the
        # kernel's scale, since dividing by that changes no digit of the distance.
        scale = jax.lax.stop_gradient(jnp.asarray(self._extent()[0], float))
        unit = jnp.ldexp(1.0, jnp.frexp(jnp.where(scale < jnp.inf, scale, 1))[1] - 1)
        return mirrored(shape, jnp.asarray(distance, float) / unit)

    @property
    def range(self) -> Numbers:
        if "range" not in self.traces:
            raise AttributeError("range")
        return self.run("range")

    @property
    def self_limitation(self) -> Numbers:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.run("self_limitation")

    def _extent(self) -> tuple[Numbers, Numbers]:
        return self.run("extent")


class RecordedModel(Recording, Model):
    """A user's traced subclass of `Model`.

    Its rate is the trace `f(t, n)`, `dndt(t, n)` or, in a field, `in_space(t, position, local,
    averaged)`. If it has breaks or a period, the trace `timetable` gives them.
    """

    species: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[str, ...] = eqx.field(static=True, default=())

    def _signed_variables(self) -> tuple[str, ...]:
        return self.signed

    def f(self, t: Scalar, n: Array) -> Array:
        if "in_space" in self.traces:
            _, arguments = self.traces["in_space"].program.kinds
            origin = jnp.zeros(arguments[-3].shape)
            return self.run("in_space", t, origin, n, n)[0]
        return super().f(t, n) if self._whole else self.run("f", t, n)

    def dndt(self, t: Scalar, n: Array) -> Array:
        return self.run("dndt", t, n) if self._whole else super().dndt(t, n)

    @property
    def _whole(self) -> bool:
        return "dndt" in self.traces

    def _form(self, count: int) -> Form:
        return read_form(self, count, whole=self._whole)

    def _reads_time(self, count: int) -> bool:
        # The time is counted from the last argument, since the recorded fields come before it.
        if "in_space" in self.traces:
            return self.traces["in_space"].program.degree(-4) > 0
        return self.traces["dndt" if self._whole else "f"].program.degree(-2) > 0

    @property
    def breaks(self) -> Numbers:
        return self._timetable[0]

    @property
    def period(self) -> Numbers | None:
        return self._timetable[1]

    @property
    def _repeated_breaks(self) -> list[tuple[Numbers, Numbers]]:
        return self._timetable[2]

    @property
    def _timetable(self) -> tuple[Any, ...]:
        """The results of `breakpoints_of`, `period_of` and `periodic_breakpoints` for the model."""
        if "timetable" not in self.traces:
            return (), None, []
        with jax.ensure_compile_time_eval():
            return self.run("timetable")
