"""Models that stand in for another, so that the methods for abundances can be used on it."""

from typing import Any

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Float

from .._types import Numbers, Scalar
from ._base import Model, declared_species
from ._kinetics import Form, Kinetics, form_of
from ._time import breakpoints_of, period_of, periodic_breakpoints, reads_time


class View(Model):
    """The base class of a model that stands in for another.

    It has the species, the breaks and the period of that model, and a rate of its own.
    """

    model: Model
    count: int = eqx.field(static=True)
    """The number of species."""
    needs: Numbers
    """Weights of sums of abundances, of shape (rows, species); or None. A state is possible only if
    the species present in it can set each such sum freely."""
    signed: tuple[bool, ...] = eqx.field(static=True)
    """Which variables stand in for signed ones; or (), if none does."""

    def _rate(self, kinetics: Kinetics, t: Scalar, n: Array) -> Array:
        """Return the view's dn/dt if it is `_whole`, or else its f, from the model's `kinetics`."""
        raise NotImplementedError

    def holds(self, n: Float[Array, " species"]) -> Bool[Array, ""]:
        """Return whether an equilibrium of the view at `n` would be one of the model too."""
        raise NotImplementedError

    def f(self, t: Scalar, n: Array) -> Array:
        if self._whole:
            return super().f(t, n)
        return self._rate(Kinetics.of(self.model, self.count), t, n)

    def dndt(self, t: Scalar, n: Array) -> Array:
        kinetics = Kinetics.of(self.model, self.count)
        return self._rate(kinetics, t, n) * (1 if self._whole else n)

    @property
    def _whole(self) -> bool:
        return form_of(self.model, self.count).open

    def _form(self, count: int) -> Form:
        form = form_of(self.model, count)
        return Form(whole=form.open, open=form.open, singular=form.singular and not form.open)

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
    """Return the model inside any number of views."""
    return underlying_model(model.model) if isinstance(model, View) else model
