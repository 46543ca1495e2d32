"""Frozen records of arrays that JAX sees as pytrees, but that do not import it."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any, Generic, TypeVar, dataclass_transform

T = TypeVar("T")
_defined: list[type] = []
_registrars: list[Callable[[type], Any]] = []


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled in."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def struct(cls: type[T]) -> type[T]:
    _defined.append(dataclasses.dataclass(frozen=True)(cls))
    for register in _registrars:
        register(cls)
    return cls


def register_structs(register: Callable[[type], Any]) -> None:
    """Calls `register` on the structs defined so far, and on all later ones."""
    _registrars.append(register)
    for cls in _defined:
        register(cls)


def map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """Applies `function` to each array within structs and containers. None stays None."""
    if tree is None:
        return None
    if isinstance(tree, tuple | list):
        parts = [map_arrays(function, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    if isinstance(tree, dict):
        return {name: map_arrays(function, part) for name, part in tree.items()}
    kind: Any = type(tree)
    if (layout := _fields(kind)) is None:
        return function(tree)
    values = ((getattr(tree, name), is_static) for name, is_static in layout)
    return kind(*(part if is_static else map_arrays(function, part) for part, is_static in values))


@cache
def _fields(cls: Any) -> list[tuple[str, bool]] | None:
    if not dataclasses.is_dataclass(cls):
        return None
    return [(field.name, bool(field.metadata.get("static"))) for field in dataclasses.fields(cls)]


class lazy(Generic[T]):
    """`functools.cached_property` without the lock that all threads share in Python 3.11."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value
