"""The list of all kinds of run, and finding the one for a model."""

from collections.abc import Iterator

from ..models import Random
from ._field import SpatialField
from ._kind import Kind
from ._niche import NicheAssembly
from ._settings import Schema
from ._well_mixed import WellMixed

KINDS: list[Kind] = [WellMixed(), NicheAssembly(), SpatialField()]


def kind_of(model: object) -> Kind:
    """Return the kind that takes a model.

    If none does, it is the first, whose checks then tell the user what is wrong with the model.
    """
    model = model.model if isinstance(model, Random) else model
    return next((kind for kind in reversed(KINDS) if isinstance(model, kind.model_class)), KINDS[0])


def all_schemas() -> Iterator[Schema]:
    """Yield the schema of every model of every kind."""
    return (schema for kind in KINDS for schema in kind.schemas.values())
