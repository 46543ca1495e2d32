"""Checks of single settings. Each returns the clean value; `about` adds the key to its errors."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np

from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.arrays import Entries
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.given import require_kinds

# Numbers that differ by this relative amount are taken to differ only by rounding.
ROUNDING_SLACK = 1e-12
# A count may miss a whole number by this much, which forgives rounding in counts up to millions.
COUNT_SLACK = 1e-9
_HUGE = 1e300  # This stands for infinity, which has no ceiling.
# The rows of a sweep evaluate the same few texts, so each is parsed once.
_expression = lru_cache(maxsize=1024)(Expression)


@contextmanager
def about(key: str) -> Iterator[None]:
    """Puts `key` before the message of any InputError that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def number(given: Any, values: Mapping[str, float] | None = None) -> float:
    """A finite real number, or an expression for one in `values`."""
    value = given
    try:
        if isinstance(given, str):
            value = evaluated(given, values or {})
        # A sweep checks every number again for each row, and NumPy's tests are slow.
        if type(value) not in (float, int) and (
            isinstance(value, bool | np.bool_ | bytes) or np.ndim(value) or np.iscomplexobj(value)
        ):
            raise TypeError
        value = float(value)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"expected a real number, not {given!r:.60}.") from None
    if not math.isfinite(value):
        raise InputError(f"expected a finite number, not {given!r}.")
    return value


def evaluated(text: str, values: Mapping[str, Any], *, may_be_array: bool = False) -> Any:
    expression = _expression(text, tuple(values))
    if expression.details("eigenstate"):
        raise InputError("a state cannot stand where a number is needed.")
    require_kinds(expression, values, may_be_array=may_be_array)
    if expression.may_overreach and not expression.tree(values).is_constant:
        raise InputError("it reads an array outside 0 to 1.")
    return expression.evaluate(np, values)


def number_or_array(given: Any, values: Mapping[str, Any]) -> float | Entries:
    if isinstance(given, str):
        value = evaluated(given, values, may_be_array=True)
        return Entries(value) if np.ndim(value) else number(given, values)
    if isinstance(given, Entries):
        return given
    is_array = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0
    return Entries(given) if is_array else number(given)


def end(given: Any, values: Mapping[str, float]) -> float:
    """The end of a range: a `number`, or an infinite one as a float or as text."""
    with suppress(TypeError, ValueError, OverflowError):
        if math.isinf(float(given)) and str(given).strip(" +-") not in values:
            return float(given)
    return number(given, values)


def positive(given: Any, values: Mapping[str, float] | None = None) -> float:
    value = number(given, values)
    if value <= 0:
        raise InputError(f"must be positive, not {value:g}.")
    return value


def count(given: Any, most: int, values: Mapping[str, float] | None = None, least: int = 1) -> int:
    """A whole number. One computed from other values is rounded up."""
    value = number(given, values)
    computed = isinstance(given, str) and values and _expression(given, tuple(values)).names
    if not computed and abs(value - round(value)) > COUNT_SLACK:
        raise InputError(f"must be a whole number, not {value:,.15g}.")
    if not least <= round_up(value) <= most:
        raise InputError(f"must be from {least} to {most:,}, not {value:,.15g}.")
    return round_up(value)


def round_up(value: float) -> int:
    """The ceiling, forgiving rounding: 0.54 / 1e-5 steps are 54,000."""
    return math.ceil(min(value, _HUGE) * (1 - ROUNDING_SLACK))


def choice(given: Any, options: Collection[str]) -> str:
    if isinstance(given, str) and given.strip().lower() in options:
        return given.strip().lower()
    raise InputError(f"unknown value {given!r:.60}. {suggestion(given, options)}")


def flag(given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"expected true or false, not {given!r:.60}.")
    return bool(given)


def listed(given: Any) -> list[Any]:
    """A list; a single value stands for a list of one."""
    if isinstance(given, list | tuple | range):
        return list(given)
    return np.atleast_1d(given).tolist() if hasattr(given, "shape") else [given]


def table(given: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    """A copy of a mapping whose keys are text, and among `known` if that is given."""
    if not isinstance(given, Mapping):
        raise InputError(f"expected a table of keys and values, not {given!r:.60}.")
    for key in given:
        if not isinstance(key, str) or (known is not None and key not in known):
            raise InputError(f"unknown key '{key}'. {suggestion(key, known or ())}")
    return dict(given)


def plain(given: Any) -> Any:
    """Turns what JSON cannot hold, such as an array or a range, into a list, a number or text."""
    if hasattr(given, "tolist"):
        return given.tolist()
    return list(given) if isinstance(given, range) else str(given)
