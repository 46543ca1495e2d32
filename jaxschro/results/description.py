"""A study as its results remember it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jaxschro.columns import ABSORBED_SIDES, POPULATIONS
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
    momentum_regions: dict[str, list[float | str]] = field(default_factory=dict)
    spectra: list[str] = field(default_factory=list)

    @property
    def surfaces(self) -> int:
        """How many coupled surfaces the problem has, and 0 if its potential is no matrix."""
        potential = self.problem.get("potential")
        return len(potential) if isinstance(potential, list) else 0

    def by_surface(self, *names: str) -> list[str]:
        """The names of these quantities on each surface."""
        return [f"{name}_{j}" for name in names for j in range(self.surfaces)]

    def with_surfaces(self, *names: str) -> list[str]:
        """Each total, followed by its parts."""
        return [own for name in names for own in (name, *self.by_surface(name))]

    @cached_property
    def surface_columns(self) -> dict[str, str]:
        """The columns of populations and absorbed masses. A user's own names go first."""
        return self._after_users(self.by_surface(*POPULATIONS, *ABSORBED_SIDES))

    @cached_property
    def momenta(self) -> list[str]:
        """The columns of the regions of momentum, each followed by those of its surfaces."""
        names = self.with_surfaces(*(f"momentum_{name}" for name in self.momentum_regions))
        return list(self._after_users(names).values())

    def _after_users(self, names: list[str]) -> dict[str, str]:
        users = {*self.observables, *self.overlaps, *(name for axis in self.axes for name in axis)}
        return {name: f"method_{name}" if name in users else name for name in names}

    @cached_property
    def populations(self) -> list[str]:
        """The columns of the diabatic populations, and then of the adiabatic ones."""
        return [self.surface_columns[name] for name in self.by_surface(*POPULATIONS)]
