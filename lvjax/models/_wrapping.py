"""Wrappers go round one another in any order, and come out as Random(Spatial(Scheduled(model)))."""

from typing import Any

import equinox as eqx


class Wrapper(type(eqx.Module)):
    """The type of a class that wraps a model. Given a wrapper of higher `_rank`, it goes inside.

    So the verbs meet one nesting alone.
    """

    def __call__(cls, *args: Any, **options: Any) -> Any:
        model, rank = args[0] if args else options.get("model"), getattr(cls, "_rank", 0)
        if not isinstance(type(model), Wrapper) or getattr(model, "_rank", 0) <= rank:
            return super().__call__(*args, **options)
        outer: Any = model
        others = {name: value for name, value in options.items() if name != "model"}
        return outer._around(cls(outer.model, *args[1:], **others))
