"""Convert between the coordinates of a search, the entries of the parameters, and a model."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float, Shaped

from ..._checks import array_namespace
from ..._types import Numbers
from ...models import Model, ParameterEntry, Unsigned, prepare, with_field


class Parametrisation(eqx.Module):
    """The shared coordinates, and the entries of the parameters that they stand for.

    A competitor's coordinates are r, r / K and r α / K, in which its rate is linear. In K and α
    themselves, data that hardly show self-limitation give a curved valley that runs to infinity.
    """

    model: Model
    base_values: Numbers
    """The entries that the model came with, or that were fixed. Fitted ones take their place."""
    slot: Numbers
    """The coordinate that stands for each entry, or −1 if it is fixed."""
    linearised: Numbers | None
    """For competitors, which entries have the linear coordinates."""
    entries: tuple[ParameterEntry, ...] = eqx.field(static=True)
    """The model's parameters, in the order in which their entries are laid end to end."""
    driven: tuple[ParameterEntry, ...] = eqx.field(static=True, default=())
    """The parameters that the doses set: one for each, or one list for all."""
    signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables may be negative; empty if none may."""
    units: Numbers | None = None
    """The units of the positive stand-ins for any signed variables."""

    def prepared(self, species: int) -> "Parametrisation":
        """Return a copy whose model is ready to be compiled: see `prepare`."""
        return with_field(
            self, ("model",), prepare(self.model, species, self.entries + self.driven)
        )

    def split(self, flat: Shaped[Numbers, "*batch entries"]) -> dict[str, Numbers]:
        """Split the last axis, of entries end to end, into parameters by name."""
        parts, start = {}, 0
        for entry in self.entries:
            original = entry.array(self.model)
            part = flat[..., start : start + original.size]
            parts[str(entry)] = part.reshape((*flat.shape[:-1], *original.shape))
            start += original.size
        return parts

    def join(
        self, parts: Mapping[str, Numbers], batch: tuple[int, ...] = ()
    ) -> Shaped[Numbers, "*batch entries"]:
        """Lay parameters end to end along a last axis: the inverse of `split`."""
        xp = array_namespace(parts)
        flat = [xp.reshape(parts[str(e)], (*batch, e.array(self.model).size)) for e in self.entries]
        return xp.concatenate([np.zeros((*batch, 0)), *flat], axis=-1)

    def values(self, x: Numbers) -> Numbers:
        """Return the entries at coordinates `x`, of which any past the shared ones are ignored.

        `x` may have batch axes in front, and may be complex, for a complex-step derivative.
        """
        xp = array_namespace(x, self)
        x = x if x.shape[-1] else xp.zeros((*x.shape[:-1], 1))  # if every parameter is fixed
        flat = xp.where(self.slot >= 0, x[..., self.slot], self.base_values)
        return self._convert(flat, to_values=True)

    def coordinates(
        self, values: Float[np.ndarray, "*batch entries"]
    ) -> Float[np.ndarray, "*batch parameters"]:
        """Return the shared coordinates of these entries: the inverse of `values`."""
        return self._convert(values, to_values=False)[..., self.slot >= 0]

    def _convert(self, flat: Numbers, *, to_values: bool) -> Numbers:
        """Turn a competitor's linear coordinates into K and α, or the reverse."""
        if self.linearised is None:
            return flat
        xp = array_namespace(flat)
        parts = self.split(flat)
        chosen = self.split(self.linearised)
        # K ↔ r / K is its own inverse. `ratio` is r / K in either direction.
        growth, given = parts["growth"], parts["capacity"]
        parts["capacity"] = xp.where(chosen["capacity"], growth / given, given)
        ratio = growth / (parts["capacity"] if to_values else given)
        ratio = xp.where(chosen["alpha"], ratio[..., None], 1)
        parts["alpha"] = parts["alpha"] / ratio if to_values else parts["alpha"] * ratio
        return self.join(parts, flat.shape[:-1])

    def model_with(self, values: Shaped[Numbers, " entries"]) -> Model:
        """Return the model with these entries."""
        model = self.model
        for entry, value in zip(self.entries, self.split(values).values(), strict=True):
            model = with_field(model, entry.path, value)
        return model

    def integrable(self, model: Model, dose: Numbers | None) -> Model:
        """Return what is integrated: the model at this dose, with stand-ins if it is signed."""
        if dose is not None:
            for number, entry in enumerate(self.driven):
                takes_list = len(self.driven) < len(dose)
                model = with_field(model, entry.path, dose if takes_list else dose[number])
        return Unsigned.of(model, self.signed, self.units) if self.signed else model
