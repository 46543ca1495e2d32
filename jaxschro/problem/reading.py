"""Reads and checks a problem's parameters, tables and data, and says which names are taken."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxschro.coordinates import AXES, LETTERS, point_text
from jaxschro.errors import InputError
from jaxschro.formulas.expression import Expression, is_function
from jaxschro.formulas.formula import Formula, Initial
from jaxschro.formulas.given import as_formula, as_table, as_wave, named_table
from jaxschro.formulas.syntax import canonical_name, is_usable_name
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.formulas.tracing.function import FrozenFunction
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.surfaces import cause_of_gain, gains
from jaxschro.problem.values import Definitions
from jaxschro.shapes import Values

RESOLUTIONS = ("cells", "mesh_size", "steps", "time_step")
PAPER_TOLERANCES = ("tol_space", "tol_time")
TOLERANCES = ("tolerance", *PAPER_TOLERANCES)
SWEEPABLE = ("eps", "alpha", "final_time", "degree", *RESOLUTIONS, "energy_shift", *TOLERANCES)
# These names are not reserved. If a parameter has one of them, a sweep changes the parameter.
SWEEPABLE_IF_FREE = ("order", "frame", "basis")
UNITS = ("hbar", "particle_mass")
_RESERVED = {"x", "t", "pi", "together", *SWEEPABLE}


def read_definitions(
    form: Mapping[str, Any], final_time: Any, given: Any, dimensions: int
) -> Definitions:
    """`form` is `eps`, or `alpha`, or `hbar` and `particle_mass`; `given` are the parameters."""
    with about("parameters"):
        given = checks.table(given)
    taken = {*form, *_RESERVED, *LETTERS[:dimensions]}
    if "eps" in form:
        taken.remove("alpha")
    parameters: dict[str, Any] = {}
    for key, value in given.items():
        name = canonical_name(key)
        if name in taken or name in parameters or not is_usable_name(name):
            raise InputError(
                f"parameters.{key}: this name is taken, or is not a plain word; choose another."
            )
        parameters[name] = value
    return Definitions(form, final_time, parameters)


def read_tables(given: Any, values: Values, dimensions: int) -> dict[str, Tabulated]:
    with about("tables"):
        given = checks.table(given)
    taken = {*values, *_RESERVED, *LETTERS[:dimensions]}
    tables: dict[str, Tabulated] = {}
    for key, table in given.items():
        with about(f"tables.{key}"):
            name = canonical_name(key)
            if name in taken or name in tables or is_function(name) or not is_usable_name(name):
                raise InputError("this name is taken, or is not a plain word; choose another.")
            tables[name] = named_table(table)
    return tables


def read_formula(entry: str, given: Any, values: Values, examples: Values) -> Formula:
    """`entry` names the datum, as "phase" or "potential[0][1]" do."""
    name = entry.partition("[")[0]
    is_wave = name in ("initial", "amplitude")
    axes = [axis for axis in AXES if axis in examples]
    known = (*axes, *values) if name in ("amplitude", "phase") else (*axes, "t", *values)
    datum = (as_wave if is_wave else as_formula)(given, known, examples)
    if not is_wave and name != "potential" and as_table(given) is not None:
        raise InputError(
            "only the potential and the initial value can be tables. Name it under tables, and "
            "call it in an expression."
        )
    if Initial() in datum.details("eigenstate"):
        raise InputError("unknown name 'initial'. It stands for the initial value in overlaps.")
    if not is_wave and datum.details("eigenstate"):
        raise InputError("eigenstate(n) goes into initial, amplitude and overlaps only.")
    try:
        datum.sample(values, (np.zeros(1),) * len(axes))
    except TypeError:
        raise InputError("it applies a function of real numbers to a complex one.") from None
    if name == "phase" and datum.is_complex:
        raise InputError("must be real.")
    if entry == "potential" and datum.is_complex:
        samples = np.reshape(datum.evaluate(np, examples), (1, 1, -1, 1))
        if gains(samples).any():
            raise InputError("must be real, or have no positive imaginary part.")
    return datum


def require_surfaces(formula: Formula, count: int) -> None:
    """Refuses eigenstates of a surface that the problem lacks."""
    for surface in formula.details("eigenstate"):
        if isinstance(surface, int) and surface >= count:
            raise InputError(f"there is no surface {surface}; they count from 0 to {count - 1}.")


def notices_about(data: Mapping[str, Formula]) -> list[Notice]:
    """Warnings about data that may have been read otherwise than they were meant."""
    stray_es = [
        Notice(
            Code.EULER,
            f"e in {name} is Euler's number, 2.718. If it is a charge, declare it as a "
            "parameter; if not, write exp(1) to silence this.",
        )
        for name, formula in data.items()
        if isinstance(formula, Expression) and formula.has_stray_e
    ]
    defaults = [
        Notice(
            Code.DEFAULT,
            f"the function for {name} gets the problem's {argument}, not its default "
            f"{default}. To keep that, rename the argument or bind it with functools.partial; "
            "to silence this, remove the default.",
        )
        for name, formula in data.items()
        if isinstance(formula, FrozenFunction)
        for argument, default in formula.replaced_defaults.items()
    ]
    return stray_es + defaults


def require_no_gain(
    entries: Mapping[tuple[int, int], Formula], values: Values, examples: Values
) -> None:
    """Refuses a matrix that could make the norm grow at one of the example points."""
    x = tuple(np.asarray(examples[axis]) for axis in AXES if axis in examples)
    t, count = np.asarray(examples["t"]), math.isqrt(len(entries))
    samples = np.array([entry.sample(values, x, t) for entry in entries.values()])
    matrix = samples.reshape(count, count, -1)
    if (places := np.flatnonzero(gains(matrix[..., None]))).size:
        cause = cause_of_gain(matrix[..., places[0]])
        raise InputError(f"problem.{cause} at {point_text(np.take(x, places[0], axis=1))}.")
