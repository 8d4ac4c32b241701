"""A pytest plugin that checks lvjax's shaped annotations at run time: `pytest -p shapes`.

It wraps every function and constructor that has a jaxtyping type. Within one call, an axis has the
same length wherever its name appears. A call that raises is not judged, since bad input is tested
on purpose. jaxtyping's own import hook is not used: it wraps every function, and raises before
lvjax can refuse the input in its own words.
"""

import ast
import dataclasses
import functools
import inspect
import sys
import types
import typing
from collections.abc import Mapping, Sequence
from importlib.machinery import PathFinder, SourceFileLoader

import pytest
from jaxtyping import AbstractArray, jaxtyped
from typing_extensions import TypeAliasType

faults = set()


def has_shape(hint):
    if isinstance(hint, TypeAliasType):
        return has_shape(hint.__value__)
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(hint)))


def matches(value, hint):
    if isinstance(hint, TypeAliasType):
        return matches(value, hint.__value__)
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(matches(value, part) for part in parts)
    if origin is typing.Literal:
        return isinstance(value, str | int) and value in parts
    if origin is tuple and ... not in parts:
        whole = isinstance(value, tuple) and len(value) == len(parts)
        return whole and all(map(matches, value, parts))
    if origin in (tuple, list, Sequence):
        return isinstance(value, origin) and all(matches(each, parts[0]) for each in value[:9])
    if origin in (dict, Mapping):
        return isinstance(value, origin) and all(matches(each, parts[1]) for each in value.values())
    kind = (int, float) if hint is float else origin or hint
    return kind is typing.Any or not isinstance(kind, type | tuple) or isinstance(value, kind)


def described(value):
    if isinstance(value, tuple | list):
        return f"({', '.join(map(described, value[:9]))})"
    return type(value).__name__ + (
        f" {value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else ""
    )


def judge(owner, hints, values):
    with jaxtyped("context"):
        for name, hint in hints.items():
            if name in values and not matches(values[name], hint):
                given = "; ".join(f"{n}: {described(values[n])}" for n in hints if n in values)
                faults.add(
                    f"{owner.__module__}.{owner.__qualname__}: {name} is not {hint}. {given}"
                )


def checked(thing):
    """A function or a class, wrapped if it has shaped annotations."""
    hints = {name: hint for name, hint in inspect.get_annotations(thing).items() if has_shape(hint)}
    if not hints:
        return thing
    if isinstance(thing, type):
        return checked_class(thing, hints)
    signature = inspect.signature(thing)
    for name, parameter in signature.parameters.items():
        if name in hints and parameter.kind == parameter.VAR_POSITIONAL:
            hints[name] = tuple[hints[name], ...]
        elif name in hints and parameter.kind == parameter.VAR_KEYWORD:
            hints[name] = dict[str, hints[name]]

    @functools.wraps(thing)
    def call(*args, **kwargs):
        result = thing(*args, **kwargs)
        judge(thing, hints, signature.bind(*args, **kwargs).arguments | {"return": result})
        return result

    return call


def checked_class(cls, hints):
    """Fields are judged where code names the class. JAX also builds pytrees of placeholders."""
    if issubclass(cls, tuple):
        new = cls.__new__

        def build(cls, *args, **kwargs):
            made = new(cls, *args, **kwargs)
            if cls.__name__ in sys._getframe(1).f_code.co_names:
                judge(cls, hints, made._asdict())
            return made

        cls.__new__ = functools.wraps(new)(build)
    elif dataclasses.is_dataclass(cls):
        init = cls.__init__

        def initialise(self, *args, **kwargs):
            init(self, *args, **kwargs)
            judge(cls, hints, vars(self))

        type.__setattr__(cls, "__init__", functools.wraps(init)(initialise))
    return cls


class Loader(SourceFileLoader):
    def get_code(self, fullname):
        """From the source, with `checked` on each definition. No bytecode is read or kept."""
        tree = ast.parse(self.get_source(fullname))
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        for node in (*tree.body, *(member for cls in classes for member in cls.body)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                place = 0 if node in classes else len(node.decorator_list)
                name = ast.copy_location(ast.Name("__checked__", ast.Load()), node)
                node.decorator_list.insert(place, name)
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)


class Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name.startswith("lvjax.") else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = Loader(name, spec.origin)
        return spec


def pytest_load_initial_conftests():
    sys.meta_path.insert(0, Finder)
    from lvjax.programs import _authorship

    # Otherwise a class with a wrapped method would be taken for a user's own.
    _authorship._LIBRARIES.add(__name__)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    yield
    found = sorted(faults)
    faults.clear()
    if found:
        pytest.fail("\n".join(found), pytrace=False)
