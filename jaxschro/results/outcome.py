"""One row of a `Block`. Solvers that work row by row build it, and a `Solution` shows it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxschro.notices import Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.results.status import Ending, Status
from jaxschro.space.wave import Wave


@dataclass(frozen=True, eq=False)
class Outcome:
    configuration: Configuration
    status: Status
    status_text: str
    numbers: Mapping[str, Any] = field(default_factory=dict)  # keyed by column
    waves: Mapping[float, Wave] = field(default_factory=dict)  # keyed by saved time
    dropped: tuple[float, ...] = ()  # the saved times whose waves were not kept
    warnings: tuple[Notice, ...] = ()
    hint: str | None = None
    history: Mapping[str, np.ndarray] = field(default_factory=dict)
    meshes: Sequence[tuple[float, np.ndarray]] = ()
    uniform: "Outcome | None" = None
    backend: str | None = "host"

    @classmethod
    def failed(cls, configuration: Configuration, ending: Ending) -> "Outcome":
        """A row that ended with no results."""
        return cls(configuration, ending.status, str(ending))

    @property
    def times(self) -> tuple[float, ...]:
        return (*self.dropped, *sorted(self.waves))

    def adding(self, numbers: Mapping[str, Any], warnings: Iterable[Notice] = ()) -> "Outcome":
        notices = tuple(dict.fromkeys([*self.warnings, *warnings]))
        return replace(self, numbers={**self.numbers, **numbers}, warnings=notices)

    def ended(self, ending: Ending) -> "Outcome":
        return replace(self, status=ending.status, status_text=str(ending))
