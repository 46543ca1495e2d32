"""What a solver returns for one row, and what is stored of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxschro.notices import Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.results.observed import Observed
from jaxschro.results.status import Ending, Status
from jaxschro.space.ends import arcs
from jaxschro.space.wave import Wave


@dataclass(frozen=True, eq=False)
class Outcome:
    """Make one with `outcome_of`."""

    configuration: Configuration
    status: Status
    status_text: str
    numbers: Mapping[str, Any]  # keyed by column; see `columns.py`
    waves: Mapping[float, Wave] = field(default_factory=dict)  # keyed by saved time
    warnings: tuple[Notice, ...] = ()
    hint: str | None = None
    history: Mapping[str, np.ndarray] = field(default_factory=dict)
    meshes: Sequence[tuple[float, np.ndarray]] = ()  # each with the time from which it was used
    uniform: "Outcome | None" = None  # the run that `compare_uniform` asks for
    backend: str | None = "host"  # format 1 did not store it
    observed: Observed | None = None  # until its answers are taken

    @property
    def assured(self) -> bool:
        """It finished, it has a bound, and no warning withdraws that."""
        is_withdrawn = any(warning.code.withdraws_assurance for warning in self.warnings)
        return self.status == Status.OK and "bound" in self.numbers and not is_withdrawn

    @property
    def assured_bound(self) -> float:
        """NaN if it is not assured, so that whatever is derived from it has no error bar."""
        return self.numbers["bound"] if self.assured else np.nan

    @property
    def warning_texts(self) -> list[str]:
        """Those of the run, and then those about its answers."""
        warnings = [*self.warnings, *(self.observed.warnings if self.observed else ())]
        return list(map(str, dict.fromkeys(warnings)))

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(sorted(self.waves))

    def adding(self, numbers: Mapping[str, Any], warnings: Iterable[Notice] = ()) -> "Outcome":
        """A copy with more numbers and warnings, and with the effectivities that follow."""
        numbers = {**self.numbers, **numbers}
        for name in ("total", "bound"):
            if name in numbers and numbers.get("error"):
                numbers[f"effectivity_{name}"] = numbers[name] / numbers["error"]
        return replace(
            self, numbers=numbers, warnings=tuple(dict.fromkeys([*self.warnings, *warnings]))
        )

    def ended(self, ending: Ending) -> "Outcome":
        return replace(self, status=ending.status, status_text=str(ending))

    def arcs(self, left: float, right: float) -> list[tuple[float, float]]:
        """The parts of the domain that a region covers."""
        cuts = self.configuration.cuts
        return arcs(left, right, cuts[0], cuts[-1], self.configuration.periodic)


Outcomes = dict[str, Outcome]  # keyed by the rows' keys


def outcome_of(configuration: Configuration, ending: Ending, **results: Any) -> Outcome:
    """With the columns that the configuration fills. `results` are other fields of `Outcome`."""
    values = configuration.values
    if "eps" in values:
        numbers = {"eps": values["eps"], "alpha": values["eps"] / 2}
    else:
        numbers = {"alpha": values["alpha"]}
    numbers |= {name: getattr(configuration, name) for name in ("degree", "cells", "steps")}
    return Outcome(configuration, ending.status, str(ending), numbers, **results)
