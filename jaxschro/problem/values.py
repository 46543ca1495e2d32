"""The named numbers and arrays of a problem, each of which may be an expression in the others."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.arrays import Entries, numbers_of
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.syntax import names_in
from jaxschro.problem import checks
from jaxschro.problem.box import along
from jaxschro.problem.checks import about
from jaxschro.shapes import Values


class Definitions:
    def __init__(
        self, form: Mapping[str, Any], final_time: Any, parameters: Mapping[str, Any]
    ) -> None:
        """`form` is `eps`, or `alpha`, or `hbar` and `particle_mass`."""
        self.form, self.given = tuple(form), {**form, "final_time": final_time, **parameters}
        for name, given in form.items():
            if callable(given) or names_in(given) & {"x", "t"}:
                raise InputError(
                    f"problem.{name}: it must be one number. A mass that varies with x or t is "
                    "beyond jaxschro; a change of variables can often move it into the potential."
                )
        self.values = self.resolve({})
        self.given = {
            name: definition if self.uses(name) else self.values[name]
            for name, definition in self.given.items()
        }

    def uses(self, name: str) -> set[str]:
        """The other names in the definition of `name`. In `e = "e"`, the text is the constant."""
        return names_in(self.given[name]) & self.given.keys() - {name}

    def with_all_used(self, names: set[str]) -> set[str]:
        """Adds to `names` all that their definitions use, directly or through others."""
        more = {used for name in names & self.given.keys() for used in self.uses(name)} - names
        return self.with_all_used(names | more) if more else names

    def resolve(self, swept: Mapping[str, Any]) -> dict[str, float]:
        """Evaluates and checks every definition, with `swept` replacing some of them."""
        given, values = self.given | dict(swept), dict[str, Any]()
        for name in _in_dependency_order(given):
            is_positive = name in (*self.form, "final_time")
            table = "sweep" if name in swept else "problem" if is_positive else "parameters"
            with about(f"{table}.{name}"):
                scope = {other: values.get(other, np.nan) for other in given if other != name}
                check = checks.positive if is_positive else checks.number_or_array
                values[name] = check(given[name], scope)
                if name in swept:
                    _require_numbers(values[name], self.values[name])
        return self._with_alpha({name: values[name] for name in given})

    def traced(self, changed: Values, library: Any) -> Values:
        """Like `resolve`, but with no checks, since JAX may be tracing the `changed` values."""
        values = {name: numbers_of(value) for name, value in self.values.items()} | dict(changed)
        for name in _in_dependency_order(self.given):
            if name not in changed and self.with_all_used({name}) & changed.keys():
                expression = Expression(self.given[name], tuple(values))
                formula, arrays = expression.with_random_named(values)
                values[name] = formula.evaluate(library, values | arrays)
        return self._with_alpha(values)

    def _with_alpha(self, values: dict[str, Any]) -> dict[str, Any]:
        if "hbar" not in self.form:
            return values
        masses = ((along("alpha", n), values.get(along("particle_mass", n))) for n in range(3))
        return values | {name: values["hbar"] / (2 * m) for name, m in masses if m is not None}


def _require_numbers(value: float | Entries, original: float | Entries) -> None:
    if isinstance(original, Entries):
        advice = "Sweep a factor or a seed."
        raise InputError(f"it is {original}, and an array cannot be swept. {advice}")
    if isinstance(value, Entries):
        raise InputError(f"it is {original} in the problem, so it cannot become {value}.")


def _in_dependency_order(given: Mapping[str, Any]) -> list[str]:
    if not any(isinstance(value, str) for value in given.values()):
        return list(given)
    needs = {name: names_in(value) & given.keys() - {name} for name, value in given.items()}
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise InputError(
            f"parameters: they are defined in a circle: {', '.join(error.args[1])}."
        ) from None
