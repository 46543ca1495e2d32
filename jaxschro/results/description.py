"""A study as its results remember it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxschro.columns import POPULATIONS, absorbed_sides
from jaxschro.names import ColumnNames, UsersNames, name_columns
from jaxschro.problem.axes import Axis
from jaxschro.problem.box import intervals_of
from jaxschro.problem.problem import Problem


@dataclass(frozen=True)
class Description:
    """What tables and figures need to know of a study, as plain data."""

    title: str
    axes: list[Axis]
    points: int | list[int] | None
    regions: dict[str, list[Any]]  # two ends; or with several axes, two for each
    problem: dict[str, Any]
    settings: dict[str, Any]
    observables: list[str] = field(default_factory=list)
    overlaps: list[str] = field(default_factory=list)
    momentum_regions: dict[str, list[Any]] = field(default_factory=dict)
    spectra: list[str] = field(default_factory=list)
    classical: bool = False

    @property
    def surfaces(self) -> int:
        """How many coupled surfaces the problem has, and 0 if its potential is no matrix."""
        potential = self.problem.get("potential")
        return len(potential) if isinstance(potential, list) else 0

    @property
    def dimensions(self) -> int:
        return len(intervals_of(self.problem["domain"]))

    @property
    def sides(self) -> tuple[str, ...]:
        """The names of the masses that layers would take."""
        return absorbed_sides(self.dimensions)

    def by_surface(self, *names: str) -> list[str]:
        """The names of these quantities on each surface."""
        return self.users_names.parts_of(*names)

    def with_surfaces(self, *names: str) -> list[str]:
        """Each total, followed by its parts."""
        return [part for name in names for part in (name, *self.by_surface(name))]

    @cached_property
    def users_names(self) -> UsersNames:
        return UsersNames(
            swept=[name for axis in self.axes for name in axis],
            parameters=self.problem["parameters"],
            regions=self.regions,
            observables=self.observables,
            overlaps=self.overlaps,
            momentum_regions=self.momentum_regions,
            surfaces=self.surfaces,
            dimensions=self.dimensions,
        )

    @cached_property
    def names(self) -> ColumnNames:
        return name_columns(self.users_names)

    @cached_property
    def momenta(self) -> list[str]:
        """The columns of the regions of momentum, each followed by those of its surfaces."""
        names = self.with_surfaces(*(f"momentum_{name}" for name in self.momentum_regions))
        return self.columns_of(names)

    @cached_property
    def populations(self) -> list[str]:
        """The columns of the diabatic populations, and then of the adiabatic ones."""
        return self.columns_of(self.by_surface(*POPULATIONS))

    @cached_property
    def absorbed(self) -> list[str]:
        """The names of the masses that the layers take and leave, if there are layers."""
        if "absorber" not in self.problem:
            return []
        return [*self.with_surfaces(*self.sides), "unabsorbed"]

    @cached_property
    def answers(self) -> list[str]:
        """The columns of all answers, in their order."""
        return [
            *self.populations,
            *self.with_surfaces(*(f"mass_{name}" for name in self.regions)),
            *self.columns_of(self.absorbed),
            *self.momenta,
            *self.with_surfaces(*self.observables),
            *(f"population_{name}" for name in self.overlaps),
        ]

    def columns_of(self, names: Iterable[str]) -> list[str]:
        """Where these quantities of jaxschro's stand, given the user's names."""
        return [self.names.ours[name] for name in names]

    def rebuilt_problem(self) -> Problem | None:
        """The problem itself, if its data are all expressions."""
        data = (given for key, given in self.problem.items() if key != "parameters")
        entries = (entry for given in data for entry in np.ravel(np.array(given, object)))
        if any(isinstance(entry, dict) for entry in entries):
            return None
        return Problem(**self.problem)
