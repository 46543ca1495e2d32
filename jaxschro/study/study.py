"""A problem with its settings, sweep and outputs: all that a study file holds."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

from jaxschro.analysis.classical import require_rays
from jaxschro.analysis.questions import Questions
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import require_arrays
from jaxschro.formulas.syntax import canonical_name, names_in
from jaxschro.formulas.tracing.function import FrozenFunction
from jaxschro.names import require_usable
from jaxschro.problem import checks
from jaxschro.problem.axes import Axis, read_axes, values_of
from jaxschro.problem.box import for_each_axis, is_list
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import ADAPTIVE_KEYS, METHOD_KEYS, Configuration
from jaxschro.problem.problem import Problem, example_points
from jaxschro.problem.reading import SWEEPABLE, SWEEPABLE_IF_FREE
from jaxschro.problem.rows import Rows, groups
from jaxschro.problem.settings import configure_rows
from jaxschro.results.block import KEPT_WAVES
from jaxschro.results.description import Description
from jaxschro.storage.archive import DIGEST_LENGTH, digest
from jaxschro.study.outputs import read_observable, read_overlap, read_regions, read_spectra

OUTPUT_KEYS = (
    "points",
    "times",
    "regions",
    "observables",
    "overlaps",
    "momentum_regions",
    "spectra",
    "waves",
    "classical",
)
SETTING_KEYS = (*METHOD_KEYS, *ADAPTIVE_KEYS, *OUTPUT_KEYS)
# These settings hold words, and so may a few others. Such a word is no use of a name.
_WORD_KEYS = ("estimate", "reference", "frame", "basis", "target", "spectra", "waves")
_WORDS = ("auto", "initial", "linear", "log", "e", "pi")
MAX_FIELD_VALUES = 100_000_000
_MOST_HISTORY = 300_000  # entries in all rows of a sweep that drops waves: at most about 50 MB
# Raise this when a release corrects results, so that stored ones are computed again.
_NUMERICS_REVISION = 1
_FINGERPRINT_DIGITS = 12  # Stored files are named after the fingerprint, so this cannot change.
_ORDER_2_NOTICE = (
    "This study reaches its tolerance at order 2, with the paper's estimators, which can take many "
    "times as long as needed. For the defaults of solve, call solve_many, or in a study file give "
    '[method] tolerance. To keep order 2 without this notice, set estimate = "all".'
)


@dataclass(frozen=True, eq=False)
class Study:
    """Making a study checks all of its input, and gives its rows."""

    problem: Problem
    settings: Mapping[str, Any]  # the keys of `method`, `adaptive` and `output`
    sweep: Mapping[str, Any] = field(default_factory=dict)
    title: str = ""

    description: Description = field(init=False)
    rows: Rows = field(init=False)
    observables: dict[str, list[Formula]] = field(init=False)  # with a formula for each surface
    overlaps: dict[str, list[Formula]] = field(init=False)  # likewise

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"expected a Problem, not {type(self.problem).__name__}.")
        with about("settings"):
            checks.table(self.settings, SETTING_KEYS)
        self._declare_swept_names()
        known = [name for name in SWEEPABLE if name not in ("eps", "alpha")]
        axes = read_axes(
            self.sweep,
            [*known, *SWEEPABLE_IF_FREE, *self.problem.definitions.given],
            self.problem.values,
        )
        for key in ("observables", "overlaps"):
            object.__setattr__(self, key, self._formulas(key))
        self._require_use(axes)
        rows = configure_rows(self.problem, self.settings, axes)
        object.__setattr__(self, "rows", rows.keyed(self.fingerprint, DIGEST_LENGTH))
        with about("sweep"):
            for formula in self._all_formulas():
                require_arrays(formula, (row.values for row in self._distinct_rows(formula)))
                if isinstance(formula, FrozenFunction) and formula.strict is not None:
                    for row in self._distinct_rows(formula.strict):
                        points = example_points(row.spans, row.final_time)
                        formula.require_indices_inside(row.values | points)
        settings = json.loads(json.dumps(self.settings, default=checks.plain), parse_constant=str)
        description = Description(
            self.title,
            axes,
            self._points(),
            read_regions("regions", self.settings, rows),
            self.problem.describe(),
            settings,
            list(self.observables),
            list(self.overlaps),
            read_regions("momentum_regions", self.settings, rows),
            read_spectra(self.settings.get("spectra"), self.observables, self.overlaps, rows),
            self._is_classical(),
        )
        object.__setattr__(self, "description", description)
        require_usable(description.users_names)

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the problem's formulas. The values of parameters belong to each row's key."""
        data = {name: datum.identity for name, datum in self.problem.data.items()}
        return digest([_NUMERICS_REVISION, data])[:_FINGERPRINT_DIGITS]

    @cached_property
    def keys(self) -> list[str]:
        return self.rows.keys.tolist()

    @cached_property
    def waves(self) -> str:
        """Which of the saved waves are kept."""
        given = self.settings.get("waves")
        with about("output.waves"):
            return checks.choice("all" if given is None else given, tuple(KEPT_WAVES))

    @cached_property
    def questions(self) -> Questions:
        """They travel with each batch, so they leave out the swept values."""
        axes = [
            {name: values[:1] for name, values in axis.items()} for axis in self.description.axes
        ]
        description = replace(self.description, axes=axes, settings={})
        longest = max(1, _MOST_HISTORY // len(self.rows))
        return Questions(description, self.observables, self.overlaps, self.waves, longest)

    def notices(self) -> list[str]:
        """What to tell the user once, before any row is solved."""
        swept = {name for axis in self.description.axes for name in axis} - {*self.problem.values}
        given = swept | {name for name, value in self.settings.items() if value is not None}
        notices = [str(notice) for notice in self.problem.notices()]
        is_of_splines = any(row.basis != "fourier" for row in self.rows.settings)
        if "tolerance" in given and not given & {"estimate", "order"} and is_of_splines:
            notices.append(_ORDER_2_NOTICE)
        return notices

    def _declare_swept_names(self) -> None:
        """A swept name that settings or outputs use needs no entry among the parameters."""
        with about("sweep"):
            swept = {
                canonical_name(name): given for name, given in checks.table(self.sweep).items()
            }
        swept.pop("together", None)
        texts = [given for key, given in self.settings.items() if key not in _WORD_KEYS]
        used = names_in([texts, swept]) - {*_WORDS}
        taken = {*SWEEPABLE, *SWEEPABLE_IF_FREE, *self.problem.definitions.given}
        functions = (
            data for data in self.problem.data.values() if isinstance(data, FrozenFunction)
        )
        kept, firsts = {name for function in functions for name in function.kept_defaults}, {}
        for name in (name for name in swept if name in used - taken):
            with about(f"sweep.{name}"):
                if name in kept:
                    raise InputError(
                        "a function of the problem keeps its default for this name. Declare it "
                        "among the problem's parameters."
                    )
                firsts[name] = values_of(swept[name], self.problem.values)[0]
        if firsts:
            object.__setattr__(self, "problem", self.problem.with_parameters(firsts))

    def _all_formulas(self) -> Iterator[Formula]:
        data = self.problem.data.values()
        return chain(data, *self.observables.values(), *self.overlaps.values())

    def _distinct_rows(self, formula: Formula) -> Iterator[Configuration]:
        """One for each way in which the rows fill in the formula."""
        names = formula.names & self.rows.values.keys()
        for alike in groups(self.rows.labels(names, lambda row: (row.all_cuts, row.final_time))):
            yield self.rows[alike[0]]

    def _require_use(self, axes: list[Axis]) -> None:
        """Refuses a sweep over a parameter that nothing uses."""
        problem = self.problem
        used = {name for formula in self._all_formulas() for name in formula.names}
        used |= names_in([*problem.places, self.settings, *axes])
        named = (
            used | names_in(problem.definitions.given) | {name for axis in axes for name in axis}
        )
        if is_list(problem.alpha) or is_list(problem.particle_mass):
            for name in sorted(named & {"alpha", "particle_mass"}):
                raise InputError(
                    f"{name} has an entry for each axis, so it cannot be swept or stand in an "
                    'expression. Make its entries parameters, as in ["m1", "m2"].'
                )
        used = problem.definitions.with_all_used(used | {*problem.definitions.form})
        for name in (name for axis in axes for name in axis):
            if name in map(canonical_name, problem.parameters) and name not in used:
                raise InputError(
                    f"sweep.{name}: nothing uses this parameter, so all its rows would be the "
                    "same. " + suggestion(name, used & problem.values.keys())
                )

    def _formulas(self, key: str) -> dict[str, list[Formula]]:
        """Reads the observables or the overlaps."""
        with about(f"output.{key}"):
            given = checks.table(self.settings.get(key) or {})
        formulas = {}
        for name, datum in given.items():
            with about(f"output.{key}.{name}"):
                read = read_overlap if key == "overlaps" else read_observable
                formulas[name] = read(datum, self.problem)
        return formulas

    def _is_classical(self) -> bool:
        with about("output.classical"):
            if (given := self.settings.get("classical")) is None or not checks.flag(given):
                return False
            if not any(map(self.settings.get, ("regions", "momentum_regions", "observables"))):
                raise InputError("it gives the values of regions and observables. Ask for some.")
            require_rays(self.problem, self.rows)
        return True

    def _points(self) -> int | list[int] | None:
        waves, given = self.waves, self.settings.get("points")
        if given is None:
            return None
        with about("output.points"):
            if waves == "none":
                raise InputError('fields need waves, so they cannot go with waves = "none".')
            entries = for_each_axis(given, self.problem.dimensions)
            points = [checks.count(entry, MAX_FIELD_VALUES, least=2) for entry in entries]
            size = (
                math.prod(points)
                * len(self.rows)
                * (len(self.rows.first.times) if waves == "all" else 1)
            )
            if size > MAX_FIELD_VALUES:
                raise InputError(
                    f"the fields would hold {size:,} values; the limit is {MAX_FIELD_VALUES:,}."
                )
            if len({len(row.times) for row in self.rows.settings}) > 1:
                raise InputError("every configuration must save the same number of times.")
        return points if len(points) > 1 else points[0]
