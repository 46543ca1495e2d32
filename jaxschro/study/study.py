"""A problem with its settings, sweep and outputs: all that a study file holds."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

from jaxschro.analysis.questions import Questions
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import require_arrays
from jaxschro.formulas.syntax import canonical_name, names_in
from jaxschro.formulas.tracing.function import FrozenFunction
from jaxschro.names import require_usable
from jaxschro.problem import checks
from jaxschro.problem.axes import Axis, read_axes, values_of
from jaxschro.problem.box import is_list
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import ADAPTIVE_KEYS, METHOD_KEYS, Configuration
from jaxschro.problem.geometry import example_points
from jaxschro.problem.problem import Problem
from jaxschro.problem.reading import SWEEPABLE, SWEEPABLE_IF_FREE
from jaxschro.problem.rows import groups
from jaxschro.problem.settings import configure_rows
from jaxschro.results.block import KEPT_WAVES
from jaxschro.results.description import Description
from jaxschro.storage.archive import DIGEST_LENGTH, digest
from jaxschro.study.outputs import (
    read_classical,
    read_observables,
    read_overlaps,
    read_points,
    read_regions,
    read_spectra,
)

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
_MOST_HISTORY = 300_000  # entries in all rows of a sweep that drops waves: at most about 50 MB
# Raise this when a release corrects results, so that stored ones are computed again.
_NUMERICS_REVISION = 1
_FINGERPRINT_DIGITS = 12  # Stored files are named after the fingerprint, so this cannot change.
_ORDER_2_NOTICE = (
    "This study reaches its tolerance at order 2, with the paper's estimators, which can take many "
    "times as long as needed. For the defaults of solve, call solve_many, or in a study file give "
    '[method] tolerance. To keep order 2 without this notice, set estimate = "all".'
)


class Study:
    """Making a study checks all of its input, and gives its rows.

    `settings` holds the keys of `[method]`, `[adaptive]` and `[output]`.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Mapping[str, Any],
        sweep: Mapping[str, Any] | None = None,
        title: str = "",
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"expected a Problem, not {type(problem).__name__}.")
        with about("settings"):
            checks.table(settings, SETTING_KEYS)
        sweep = {} if sweep is None else sweep
        self.settings = settings
        self.problem = problem = _with_swept_names(problem, settings, sweep)
        known = [name for name in SWEEPABLE if name not in ("eps", "alpha")]
        known += [*SWEEPABLE_IF_FREE, *problem.definitions.given]
        axes = read_axes(sweep, known, problem.values)
        self._observables = read_observables(settings, problem)
        self._overlaps = read_overlaps(settings, problem)
        self._require_use(axes)
        self.rows = configure_rows(problem, settings, axes).keyed(self.fingerprint, DIGEST_LENGTH)
        self._require_indices_inside()
        self.description = self._describe(title, axes)
        require_usable(self.description.users_names)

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
        return Questions(description, self._observables, self._overlaps, self.waves, longest)

    def notices(self) -> list[str]:
        """What to tell the user once, before any row is solved."""
        swept = {name for axis in self.description.axes for name in axis} - {*self.problem.values}
        given = swept | {name for name, value in self.settings.items() if value is not None}
        notices = [str(notice) for notice in self.problem.notices()]
        is_of_splines = any(row.basis != "fourier" for row in self.rows.settings)
        if "tolerance" in given and not given & {"estimate", "order"} and is_of_splines:
            notices.append(_ORDER_2_NOTICE)
        return notices

    def _describe(self, title: str, axes: list[Axis]) -> Description:
        settings, rows = self.settings, self.rows
        plain = json.loads(json.dumps(settings, default=checks.plain), parse_constant=str)
        return Description(
            title=title,
            axes=axes,
            points=read_points(settings, rows, self.waves),
            regions=read_regions("regions", settings, rows),
            problem=self.problem.describe(),
            settings=plain,
            observables=list(self._observables),
            overlaps=list(self._overlaps),
            momentum_regions=read_regions("momentum_regions", settings, rows),
            spectra=read_spectra(settings, self._observables, self._overlaps, rows),
            classical=read_classical(settings, self.problem, rows),
        )

    def _all_formulas(self) -> Iterator[Formula]:
        data = self.problem.data.values()
        return chain(data, *self._observables.values(), *self._overlaps.values())

    def _distinct_rows(self, formula: Formula) -> Iterator[Configuration]:
        """Yields a row for each way in which the rows fill in the formula."""
        names = formula.names & self.rows.values.keys()
        for alike in groups(self.rows.labels(names, lambda row: (row.all_cuts, row.final_time))):
            yield self.rows[alike[0]]

    def _require_indices_inside(self) -> None:
        """Refuses a row in which a formula would reach past the end of an array."""
        with about("sweep"):
            for formula in self._all_formulas():
                require_arrays(formula, (row.values for row in self._distinct_rows(formula)))
                if isinstance(formula, FrozenFunction) and formula.strict is not None:
                    for row in self._distinct_rows(formula.strict):
                        points = example_points(row.spans, row.final_time)
                        formula.require_indices_inside(row.values | points)

    def _require_use(self, axes: list[Axis]) -> None:
        """Refuses a sweep over a parameter that nothing uses."""
        problem, swept = self.problem, [name for axis in axes for name in axis]
        used = {name for formula in self._all_formulas() for name in formula.names}
        used |= names_in([*problem.places, self.settings, *axes])
        if is_list(problem.alpha) or is_list(problem.particle_mass):
            named = {*used, *swept, *names_in(problem.definitions.given)}
            if lists := named & {"alpha", "particle_mass"}:
                raise InputError(
                    f"{min(lists)} has an entry for each axis, so it cannot be swept or stand in "
                    'an expression. Make its entries parameters, as in ["m1", "m2"].'
                )
        used = problem.definitions.with_all_used(used | {*problem.definitions.form})
        for name in swept:
            if name in map(canonical_name, problem.parameters) and name not in used:
                raise InputError(
                    f"sweep.{name}: nothing uses this parameter, so all its rows would be the "
                    "same. " + suggestion(name, used & problem.values.keys())
                )


def _with_swept_names(
    problem: Problem, settings: Mapping[str, Any], sweep: Mapping[str, Any]
) -> Problem:
    """Declares as parameters the swept names that only settings or outputs use."""
    with about("sweep"):
        swept = {canonical_name(name): given for name, given in checks.table(sweep).items()}
    swept.pop("together", None)
    texts = [given for key, given in settings.items() if key not in _WORD_KEYS]
    taken = {*_WORDS, *SWEEPABLE, *SWEEPABLE_IF_FREE, *problem.definitions.given}
    undeclared = names_in([texts, swept]) - taken
    functions = [datum for datum in problem.data.values() if isinstance(datum, FrozenFunction)]
    firsts = {}
    for name, given in swept.items():
        if name not in undeclared:
            continue
        with about(f"sweep.{name}"):
            if any(name in function.kept_defaults for function in functions):
                raise InputError(
                    "a function of the problem keeps its default for this name. Declare it "
                    "among the problem's parameters."
                )
            firsts[name] = values_of(given, problem.values)[0]
    return problem.with_parameters(firsts) if firsts else problem
