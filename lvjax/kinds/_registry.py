"""The kinds of run that there are, and finding the one for a model or a scenario."""

from collections.abc import Iterator
from typing import Any

from ..models import Random
from ._field import SpatialField
from ._kind import Kind
from ._niche import NicheAssembly
from ._settings import Schema
from ._well_mixed import WellMixed

KINDS: list[Kind] = [WellMixed(), NicheAssembly(), SpatialField()]


def kind_of(model: Any) -> Kind:
    """The kind that takes a model. If none does, the first says what is wrong with it."""
    model = model.model if isinstance(model, Random) else model
    return next((kind for kind in reversed(KINDS) if isinstance(model, kind.takes)), KINDS[0])


def schemas() -> Iterator[Schema]:
    """Those of every kind."""
    return (schema for kind in KINDS for schema in kind.schemas.values())
