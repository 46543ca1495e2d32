"""The axes of a sweep: lists or ranges of values, some of which move together."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.syntax import canonical_name
from jaxschro.problem import checks
from jaxschro.problem.checks import about

MAX_CONFIGURATIONS = 100_000
_WHOLE_NUMBERS = ("cells", "steps", "degree")
Axis = dict[str, list[Any]]  # the values of each name that moves along it


def read_axes(
    sweep: Mapping[str, Any], known: Collection[str], scope: Mapping[str, float]
) -> list[Axis]:
    """Reads a `[sweep]` table. `known` names what may be swept; ranges may use `scope`."""
    with about("sweep"):
        given = checks.table({canonical_name(str(k)): v for k, v in checks.table(sweep).items()})
        checks.table(given, [*known, "together"])
    together = given.pop("together", ())
    lists = {}
    for name, values in given.items():
        with about(f"sweep.{name}"):
            lists[name] = list(map(_label, values_of(values, scope, whole=name in _WHOLE_NUMBERS)))
    with about("sweep.together"):
        group_of = _groups(together, lists)
    groups = dict.fromkeys(group_of.get(name, (name,)) for name in lists)
    axes = [{name: lists[name] for name in group} for group in groups]
    if (count := math.prod(shape_of(axes))) > MAX_CONFIGURATIONS:
        raise InputError(
            f"sweep: it has {count:,} configurations; the limit is {MAX_CONFIGURATIONS:,}."
        )
    return axes


def shape_of(axes: list[Axis]) -> tuple[int, ...]:
    return tuple(len(next(iter(axis.values()))) for axis in axes)


def positions(axes: list[Axis]) -> np.ndarray:
    """The place of every row along each axis, as `(axes, rows)`. The last axis varies fastest."""
    shape = shape_of(axes)
    return np.indices(shape).reshape(len(shape), math.prod(shape))


def swept_columns(axes: list[Axis]) -> dict[str, np.ndarray]:
    """The swept values of every row, as they were given."""
    return {
        name: np.array(values, object)[along]
        for axis, along in zip(axes, positions(axes), strict=True)
        for name, values in axis.items()
    }


def values_of(given: Any, scope: Mapping[str, float] | None = None, *, whole: bool = False) -> list:
    """A list, or a range: `start`, `stop`, and `step` or `count` with an optional `spacing`."""
    if not isinstance(given, Mapping):
        if not (values := checks.listed(given)):
            raise InputError("the list is empty.")
        return values
    keys = checks.table(given, ("start", "stop", "count", "step", "spacing"))
    if not {"start", "stop"} <= keys.keys() or ("count" in keys) == ("step" in keys):
        raise InputError("a range needs start, stop, and either count or step.")
    start, stop = checks.number(keys["start"], scope), checks.number(keys["stop"], scope)
    is_log = checks.choice(keys.get("spacing", "linear"), ("linear", "log")) == "log"
    if is_log and ("step" in keys or min(start, stop) <= 0):
        raise InputError("a log range needs a count, and a positive start and stop.")
    if "step" in keys:
        step = checks.number(keys["step"], scope)
        if step == 0 or not 0 <= (stop - start) / step < MAX_CONFIGURATIONS:
            raise InputError(
                f"the step must lead from start to stop in under {MAX_CONFIGURATIONS:,} values."
            )
        count = math.floor((stop - start) / step + checks.COUNT_SLACK) + 1
        points = start + step * np.arange(count)
    else:
        with about("count"):
            count = checks.count(keys["count"], MAX_CONFIGURATIONS)
        points = np.geomspace(start, stop, count) if is_log else np.linspace(start, stop, count)
    # Fifteen digits give 0.3 where the arithmetic gave 0.30000000000000004.
    return [round(point) if whole else float(f"{point:.15g}") for point in points.tolist()]


def _label(value: Any) -> Any:
    """A swept value as a number, or as text if it is a word or depends on other values."""
    if isinstance(value, str):
        try:
            return checks.number(value)
        except InputError:
            return value
    number = checks.number(value)
    return int(value) if isinstance(value, int | np.integer) else number


def _groups(together: Any, lists: Mapping[str, list]) -> dict[str, tuple[str, ...]]:
    """Maps each name in `together` to its group. A flat list of names is one group."""
    groups = checks.listed(together)
    if groups and all(isinstance(name, str) for name in groups):
        groups = [groups]
    group_of: dict[str, tuple[str, ...]] = {}
    for given in groups:
        group = tuple(canonical_name(str(name)) for name in checks.listed(given))
        for name in group:
            if name not in lists:
                raise InputError(f"'{name}' is not swept. {suggestion(name, lists)}")
            if name in group_of:
                raise InputError(f"'{name}' stands twice.")
            group_of[name] = group
        if len({len(lists[name]) for name in group}) > 1:
            lengths = ", ".join(f"{name} has {len(lists[name])}" for name in group)
            raise InputError(f"lists that move together need equal lengths, but {lengths}.")
    return group_of
