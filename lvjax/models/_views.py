"""Models that stand in for another, so that the methods for abundances can be used on it."""

from typing import Any

import equinox as eqx
from jax import Array

from .._types import Numbers
from ._base import Model, declared_species
from ._kinetics import Form, Kinetics, form_of
from ._time import breakpoints_of, period_of, periodic_breakpoints, reads_time


class View(Model):
    """It has the species and the seasons of its model, and a rate of its own."""

    model: Model
    count: int = eqx.field(static=True)
    needs: Numbers
    """Rows of weights. A state is possible only if its species can set each such sum freely."""
    signed: tuple[bool, ...] = eqx.field(static=True)
    """Which variables stand in for signed ones; or nothing."""

    def _rate(self, kinetics: Kinetics, t: Any, n: Array) -> Array:
        """dn/dt if it is `_whole`, or else f."""
        raise NotImplementedError

    def holds(self, n: Array) -> Array:
        """Whether a rest at these abundances would be one of the model's."""
        raise NotImplementedError

    def f(self, t: Any, n: Array) -> Array:
        if self._whole:
            return super().f(t, n)
        return self._rate(Kinetics.of(self.model, self.count), t, n)

    def dndt(self, t: Any, n: Array) -> Array:
        kinetics = Kinetics.of(self.model, self.count)
        return self._rate(kinetics, t, n) * (1 if self._whole else n)

    @property
    def _whole(self) -> bool:
        return form_of(self.model, self.count).open

    def _form(self, count: int) -> Form:
        form = form_of(self.model, count)
        return Form(form.open, form.open, form.singular and not form.open)

    def _reads_time(self, count: int) -> bool:
        return reads_time(self.model, count)

    @property
    def species(self) -> tuple[str, ...] | None:
        return declared_species(self.model)

    @property
    def breaks(self) -> Numbers:
        return breakpoints_of(self.model)

    @property
    def _period(self) -> Numbers | None:
        return period_of(self.model)

    @property
    def _repeated_breaks(self) -> list[tuple[Numbers, Numbers]]:
        return periodic_breakpoints(self.model)

    @property
    def _unscheduled(self) -> Model:
        return getattr(self.model, "_unscheduled", self.model)


def underlying_model(model: Any) -> Any:
    """The model for which any views stand in."""
    return underlying_model(model.model) if isinstance(model, View) else model
