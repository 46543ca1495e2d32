"""One run, with every setting as a number. `settings.py` makes one from what users give."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxschro.coordinates import Domain
from jaxschro.formulas.arrays import Entries, numbers_of
from jaxschro.problem.box import Span, alphas_of
from jaxschro.problem.reading import RESOLUTIONS

MAX_CELLS = 4_000_000
# With several axes: the most points of a grid, and how many it may take unless it is told so.
MAX_POINTS, USUAL_MOST_POINTS = 1_000_000_000, 20_000_000
MAX_STEPS = 1_000_000_000
MAX_TIMES = 10_000
MAX_DEGREE = 5
UNIFORM_DEGREE = 3  # A run to a tolerance takes MAX_DEGREE, which needs the fewest unknowns.
# An adaptive run starts coarse, since it refines whatever it finds unresolved.
FIRST_CELLS, FIRST_STEPS = 32, 100
FIRST_POINTS = 16  # along each of several axes
METHOD_KEYS = (
    "degree",
    *RESOLUTIONS,
    "estimate",
    "energy_shift",
    "reference",
    "order",
    "frame",
    "basis",
)
BASES = ("splines", "modes", "fourier", "auto")
LEAST_MODAL_DEGREE = 3  # Lower degrees need too many cells for each mode.
FRAMES = ("fixed", "moving", "auto")
ORDERS = (2, 4, 6, 8)
ESTIMATES = ("all", "paper", "bound", "none")
# Each resolution can be given as a count or as a size, but not as both.
RIVAL_OF = {"cells": "mesh_size", "mesh_size": "cells", "steps": "time_step", "time_step": "steps"}


@dataclass(frozen=True)
class Adaptive:
    """The keys of a study file's `[adaptive]` table, with their defaults."""

    tolerance: float | None = None
    tol_space: float | None = None
    tol_time: float | None = None
    theta1: float = 0.9
    theta2: float = 0.2
    delta1: float = 0.75
    delta2: float = 1.25
    refine_fraction: float = 0.05
    coarsen_fraction: float = 0.1
    target: str = "solution"
    max_time_step: float | None = None
    max_unknowns: int = 200_000
    max_steps: int = 20_000_000
    compare_uniform: bool = False


ADAPTIVE_KEYS = tuple(item.name for item in fields(Adaptive))


@dataclass(frozen=True)
class Configuration:
    """One row of a study. In an adaptive run, `cells` and `steps` only say how it starts.

    With several axes, `cuts` and `boundary` are those of `x`, `cells` is the product over the axes,
    and `absorber` has two widths for each.
    """

    values: dict[str, Any]  # eps or alpha, the final time, and the parameters, with their arrays
    cuts: tuple[float, ...]  # the domain's ends and the breakpoints
    time_cuts: tuple[float, ...]
    degree: int
    cells: int
    steps: int
    estimate: str
    energy_shift: float | str
    reference: bool | str
    times: tuple[float, ...]
    adaptive: Adaptive | None
    order: int | str = 2
    boundary: str | None = None
    absorber: tuple[float, ...] = ()  # the widths of the left and the right layer
    normalize: bool = False
    has_units: bool = False
    frame: str = "fixed"
    basis: str = ""  # empty where it is "splines" by default
    is_coupled: bool = False
    box: tuple[Span, ...] = ()  # with several axes; see `spans`

    @property
    def spans(self) -> tuple[Span, ...]:
        """The cuts, the boundary, the absorber and the cells of each axis."""
        return self.box or (Span(self.cuts, self.boundary, self.absorber, self.cells),)

    @property
    def all_cuts(self) -> tuple[tuple[float, ...], ...]:
        """The cuts of each axis. Rows in which they are equal share their domain."""
        return tuple(span.cuts for span in self.spans)

    @property
    def domain(self) -> Domain:
        return tuple(span.ends for span in self.box) or (self.cuts[0], self.cuts[-1])

    @property
    def ends(self) -> np.ndarray:
        """The two ends of each axis, as `(axes, 2)`."""
        return np.reshape(self.domain, (-1, 2))

    @property
    def rings(self) -> tuple[bool, ...]:
        """For each axis, whether it is periodic."""
        return tuple(span.periodic for span in self.spans)

    @property
    def alphas(self) -> np.ndarray:
        return alphas_of(self.values, len(self.spans))

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def circumference(self) -> float | None:
        """The length of the domain if it is a ring, and otherwise None."""
        return self.cuts[-1] - self.cuts[0] if self.periodic else None

    @property
    def hbar(self) -> float:
        """`Problem.action`, for results that are loaded without their problem."""
        return self.values["hbar"] if self.has_units else self.values.get("eps", 1.0)

    @property
    def to_tolerance(self) -> bool:
        return self.adaptive is not None and self.adaptive.tolerance is not None

    @property
    def most_points(self) -> int:
        """The most points that a Fourier grid may have."""
        if self.adaptive is None:
            return MAX_POINTS if self.box else MAX_CELLS
        if self.basis == "auto" and self.adaptive.max_unknowns == Adaptive.max_unknowns:
            return MAX_CELLS  # That default is meant for splines.
        return self.adaptive.max_unknowns

    @property
    def final_time(self) -> float:
        return self.time_cuts[-1]

    @property
    def saved_times(self) -> list[float]:
        """The start, the times that were asked for and the end, in order."""
        return sorted({0.0, *self.times, self.final_time})

    @property
    def work(self) -> int:
        return self.cells * self.steps

    def as_data(self) -> dict[str, Any]:
        values = {
            name: numbers_of(value) for name, value in self.values.items() if name != "final_time"
        }
        adaptive = self.adaptive and dict(vars(self.adaptive))
        return vars(self) | {"values": values, "adaptive": adaptive}

    def identity(self) -> dict[str, Any]:
        """The settings from which a row's key is made.

        Those added since stored format 1 are left out while they have their defaults. So the rows
        that older releases stored keep their keys, and are reused.
        """
        data = self.as_data()
        data["values"] |= {
            name: value.identity
            for name, value in self.values.items()
            if isinstance(value, Entries)
        }
        if self.order == default_order(self.to_tolerance, self.estimate):
            del data["order"]
        if self.frame == default_frame(self.to_tolerance, self.estimate):
            del data["frame"]
        del data["is_coupled"]
        if self.basis == "modes" and self.is_coupled:
            data["basis"] = "modes alone"
        if self.basis == "auto":  # Up to format 3, that meant modes on coupled surfaces.
            data["basis"] = "modes" if self.is_coupled else ""
        later = "boundary", "absorber", "normalize", "has_units", "basis", "box"
        return {name: value for name, value in data.items() if value or name not in later}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Configuration":
        lists = {
            key: tuple(data.get(key, ())) for key in ("cuts", "time_cuts", "times", "absorber")
        }
        adaptive = data["adaptive"] and Adaptive(**data["adaptive"])
        values = {
            name: Entries(value) if isinstance(value, np.ndarray) else value
            for name, value in data["values"].items()
        }
        values["final_time"] = data["time_cuts"][-1]
        lists["box"] = tuple(
            Span(tuple(cuts), boundary, tuple(absorber), cells)
            for cuts, boundary, absorber, cells in data.get("box", ())
        )
        return cls(**{**data, **lists, "values": values, "adaptive": adaptive})


def default_order(to_tolerance: bool, estimate: str | None) -> int | str:
    return "auto" if to_tolerance and estimate == "bound" else 2


def default_frame(to_tolerance: bool, estimate: str) -> str:
    return "auto" if default_order(to_tolerance, estimate) == "auto" else "fixed"
