"""From the coordinates of a search to a model."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..._checks import array_namespace
from ..._types import Numbers
from ...models import Model, ParameterEntry, Unsigned, prepare, with_field


class Parametrisation(eqx.Module):
    """The shared coordinates, and the entries of the parameters that they stand for.

    A competitor's coordinates are r, r / K and r α / K, in which its rate is linear. In K and α
    themselves, data that hardly show self-limitation give a curved valley that runs to infinity.
    """

    model: Model
    held: Numbers
    """The entries of all parameters, end to end."""
    slot: Numbers
    """The coordinate that stands for each entry, or −1."""
    linearised: Numbers | None
    """For competitors, which entries have the linear coordinates."""
    entries: tuple[ParameterEntry, ...] = eqx.field(static=True)
    driven: tuple[ParameterEntry, ...] = eqx.field(static=True, default=())
    """The parameters that the doses set: one for each, or one list for all."""
    signed: tuple[bool, ...] = eqx.field(static=True, default=())
    units: Numbers | None = None
    """Those of the stand-ins for any signed variables."""

    def prepared(self, species: int) -> "Parametrisation":
        """As it is compiled: see `prepare`."""
        return with_field(
            self, ("model",), prepare(self.model, species, self.entries + self.driven)
        )

    def split(self, flat: Numbers) -> dict[str, Numbers]:
        """Entries end to end, along the last axis, as parameters by name."""
        parts, start = {}, 0
        for entry in self.entries:
            like = entry.array(self.model)
            part = flat[..., start : start + like.size]
            parts[str(entry)] = part.reshape((*flat.shape[:-1], *like.shape))
            start += like.size
        return parts

    def join(self, parts: Mapping[str, Numbers], batch: tuple[int, ...] = ()) -> Numbers:
        xp = array_namespace(parts)
        flat = [xp.reshape(parts[str(e)], (*batch, e.array(self.model).size)) for e in self.entries]
        return xp.concatenate([np.zeros((*batch, 0)), *flat], axis=-1)

    def values(self, x: Numbers) -> Numbers:
        """The entries at these coordinates. Any past the shared ones are ignored."""
        x = x if x.shape[-1] else np.zeros((*x.shape[:-1], 1))
        flat = array_namespace(x, self).where(self.slot >= 0, x[..., self.slot], self.held)
        return self._converted(flat, to_values=True)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return self._converted(values, to_values=False)[..., self.slot >= 0]

    def _converted(self, flat: Numbers, *, to_values: bool) -> Numbers:
        if self.linearised is None:
            return flat
        xp, parts, chosen = array_namespace(flat), self.split(flat), self.split(self.linearised)
        growth, given = parts["growth"], parts["capacity"]
        parts["capacity"] = xp.where(chosen["capacity"], growth / given, given)
        ratio = growth / (parts["capacity"] if to_values else given)
        ratio = xp.where(chosen["alpha"], ratio[..., None], 1)
        parts["alpha"] = parts["alpha"] / ratio if to_values else parts["alpha"] * ratio
        return self.join(parts, flat.shape[:-1])

    def model_with(self, values: Numbers) -> Model:
        model = self.model
        for entry, value in zip(self.entries, self.split(values).values(), strict=True):
            model = with_field(model, entry.path, value)
        return model

    def solved(self, model: Model, dose: Numbers | None) -> Model:
        """What is integrated: the model at this dose, with stand-ins for signed variables."""
        if dose is not None:
            for number, entry in enumerate(self.driven):
                whole = len(self.driven) < len(dose)
                model = with_field(model, entry.path, dose if whole else dose[number])
        return Unsigned.of(model, self.signed, self.units) if self.signed else model
