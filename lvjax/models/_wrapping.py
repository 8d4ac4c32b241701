"""Wrappers may be written in any order, and always come out as `Random(Spatial(Scheduled(m)))`."""

from typing import Any

import equinox as eqx


class Wrapper(type(eqx.Module)):
    """The metaclass of `Scheduled`, `Spatial` and `Random`, whose `_rank` is 0, 1 and 2.

    A wrapper that is given one of higher rank goes inside it: `Scheduled(Spatial(m), ...)` returns
    `Spatial(Scheduled(m, ...))`. So the verbs meet only one nesting.
    """

    def __call__(cls, *args: Any, **options: Any) -> Any:
        model = args[0] if args else options.get("model")
        rank = getattr(cls, "_rank", 0)
        if not isinstance(type(model), Wrapper) or getattr(model, "_rank", 0) <= rank:
            return super().__call__(*args, **options)
        outer: Any = model
        other_options = {name: value for name, value in options.items() if name != "model"}
        return outer._around(cls(outer.model, *args[1:], **other_options))
