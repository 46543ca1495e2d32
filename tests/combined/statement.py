"""A case in its user's units, as arguments of jaxschro."""

import re
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from combined.model import EARLIER, HALF_LENGTH, INITIAL, Case, Term, evaluate
from combined.terms import TURN
from jaxschro import Problem, Solution, Tabulated
from jaxschro.inputs.row_data import RowData


def problem_of(case: Case, earlier: Solution | None, *, is_swept: bool = False) -> Problem:
    """If it `is_swept`, the potential has one more term, with the parameter `swell`."""
    units, initial, start = case.units, case.initial, {}
    if case.phase is not None and units.form == "alpha":
        initial = Term(f"({initial}) * exp(1j * ({case.phase}) / {units.eps})")
    elif case.phase is not None:
        start["phase"] = _formula(case, [case.phase], units.action / units.eps)
    start["amplitude" if start else "initial"] = _wave(case, initial, earlier)
    form = {
        "eps": {"eps": units.action},
        "alpha": {"alpha": units.alpha},
        "hbar": {"hbar": units.hbar, "particle_mass": units.hbar / (2 * units.alpha)},
    }[units.form]
    scales = {"origin": units.origin, "length": units.length, "period": units.time}
    potential = _formula(case, case.potential, units.energy, case.offset)
    scales = (scales if case.style == "parameters" else {}) | ({"swell": 0} if is_swept else {})
    return Problem(
        (units.x(-HALF_LENGTH), units.x(HALF_LENGTH)),
        units.time * case.duration,
        potential=_swollen(case, potential) if is_swept else potential,
        source=case.source and _formula(case, [case.source], units.length**-0.5 / units.time),
        boundary=case.boundary,
        absorber=case.absorber and [units.length * width for width in case.absorber],
        normalize=case.normalize,
        breakpoints=[units.x(y) for y in case.breakpoints],
        time_breakpoints=[units.time * s for s in case.time_breakpoints],
        parameters={**scales, **case.arrays},
        tables={name: Tabulated(*astuple(table)) for name, table in case.tables.items()},
        **form,
        **start,
    )


def swelling(swell: float | str) -> Term:
    return Term(f"{swell} * cos({TURN} * y)")


def _swollen(case: Case, potential: Any) -> Any:
    if isinstance(potential, str):
        return f"{potential} + {_text(case, [swelling('swell')], case.units.energy, 0)}"
    shape = _function(replace(case, style="function"), [swelling(1)], case.units.energy, 0)
    if any(term.is_driven for term in case.potential):
        return lambda x, t, swell: potential(x, t) + swell * shape(x)
    return lambda x, swell: potential(x) + swell * shape(x)


def outputs_of(case: Case, earlier: Solution | None) -> dict[str, Any]:
    units = case.units
    return {
        "times": [units.time * s for s in (*case.times, case.duration)],
        "regions": {name: [units.x(y) for y in ends] for name, ends in case.regions.items()},
        "observables": {name: _formula(case, [a], 1.0) for name, a in case.observables.items()},
        "overlaps": {name: _wave(case, term, earlier) for name, term in case.overlaps.items()},
        "momentum_regions": {
            name: [units.action * k / units.length for k in ends]
            for name, ends in case.momentum_regions.items()
        },
        "spectra": case.spectra,
    }


def absorber_rates(case: Case, problem: Problem, solution: Solution) -> tuple[float, ...]:
    """At each wall, in reduced time. They are jaxschro's choice; this is the one private access."""
    layers = RowData.of(problem, solution.outcome.configuration).layers
    return tuple(layer.strength * case.units.time for layer in layers)


def _wave(case: Case, term: Term, earlier: Solution | None) -> Any:
    if term is INITIAL:
        return "initial"
    return earlier if term is EARLIER else _formula(case, [term], case.units.length**-0.5)


def _formula(case: Case, terms: Sequence[Term], scale: float, offset: float = 0.0) -> Any:
    """`offset + scale * sum(terms)`, as a table, a text or a function."""
    if (table := terms[0].table) is not None:
        x, values = case.units.x(table.knots), scale * table.values
        return (x, values) if values.dtype == complex else Tabulated(x, values, table.interpolation)
    needs_text = any("eigenstate" in term.text or term.is_text_only for term in terms)
    wants_text = needs_text or case.style in ("text", "parameters")
    if wants_text and all(term.traced is None for term in terms):
        return _text(case, terms, scale, offset)
    return _function(case, terms, scale, offset)


def _text(case: Case, terms: Sequence[Term], scale: float, offset: float) -> str:
    units, text = case.units, " + ".join(f"({term.text})" for term in terms)
    y, s = f"((x - {units.origin}) / {units.length})", f"(t / {units.time})"
    if case.style == "parameters":
        y, s = "((x - origin) / length)", "(t / period)"
    text = re.sub(r"\bs\b", s, re.sub(r"\by\b", y, text))
    text = re.sub(r"eigenstate\(\d+\)", rf"({units.length**0.5} * \g<0>)", text)
    return f"{offset} + " * bool(offset) + f"{scale} * ({text})"


def _function(case: Case, terms: Sequence[Term], scale: float, offset: float) -> Any:
    def driven(x, t, alpha, eps):
        """Its last two arguments bear names that jaxschro would fill in, were they not bound."""
        y, s = case.units.y(x), t / case.units.time
        return eps + alpha * sum(
            term.traced(y, s)
            if term.traced
            else evaluate(term.text, jnp, jax.scipy.special.erf, y=y, s=s)
            for term in terms
        )

    def static(x, alpha, eps):
        return driven(x, 0.0, alpha, eps)

    is_driven = any(term.is_driven for term in terms)
    if case.style == "partial":
        return partial(driven if is_driven else static, alpha=scale, eps=offset)
    if is_driven:
        return lambda x, t: driven(x, t, scale, offset)
    return lambda x: static(x, scale, offset)
