"""A study as its results remember it."""

from dataclasses import dataclass, field
from typing import Any

from jaxschro.problem.axes import Axis


@dataclass(frozen=True)
class Description:
    """What tables and figures need to know of a study, as plain data."""

    title: str
    axes: list[Axis]
    points: int | None
    regions: dict[str, list[float | str]]
    problem: dict[str, Any]
    settings: dict[str, Any]
    observables: list[str] = field(default_factory=list)
    overlaps: list[str] = field(default_factory=list)
