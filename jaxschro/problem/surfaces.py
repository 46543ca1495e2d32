"""Coupled surfaces: a matrix for the potential, and a list for the initial value."""

import math
from itertools import product
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.formula import Adiabatic, Formula
from jaxschro.formulas.tree import Node, as_node, variable
from jaxschro.problem.box import is_list

_ROUNDING = 1e-13  # of the largest entry's modulus, by which two couplings may differ


def entry_name(row: int, column: int) -> str:
    return f"potential[{row}][{column}]"


def by_surface(potential: Any, name: str, start: Any) -> dict[str, Any]:
    """Each entry under its own name, or nothing for one surface. `name` is that of the `start`."""
    if (states := getattr(start, "as_states", None)) is not None:
        start = states() or start
    is_listed = _has_entries(start) and not _is_pair(start)
    is_matrix = _is_matrix(potential)
    # Two lists of two numbers may be a table too, so then the initial value decides.
    if not is_matrix or (_is_pair(potential) and not (is_listed and len(potential[0]) == 2)):
        if _has_entries(potential) and not _are_numbers(potential) and not is_matrix:
            raise InputError(
                "problem.potential: a list must be the pair (x, values), or hold a list for each "
                'surface, as in [["x", 0.1], [0.1, "-x"]].'
            )
        if is_listed and not _are_numbers(start):
            raise InputError(
                f"problem.{name}: it lists {len(start)} surface(s), but the potential is no "
                "matrix. Give that as N lists of N entries, or give the pair (x, values) here."
            )
        return {}
    entries, count = matrix_entries(potential), len(potential)
    if not is_listed or len(start) != count:
        raise InputError(
            f"problem.{name}: Coupled surfaces need a list with an entry for each, so {count} "
            "here. Write 0 for a surface that starts empty, or set initial_adiabatic."
        )
    return entries | {f"{name}[{i}]": part for i, part in enumerate(start)}


def matrix_entries(potential: Any) -> dict[str, Any]:
    """The entries of a square matrix, by their `entry_name`."""
    count = len(potential)
    for number, row in enumerate(potential):
        if len(row) != count:
            raise InputError(
                f"problem.potential[{number}]: the matrix must be square, but it has {count} "
                f"row(s), and this one has {len(row)} entries."
            )
    return {entry_name(i, j): potential[i][j] for i, j in product(range(count), repeat=2)}


def adiabatic_level(given: Any, potential: Any, start: Any) -> int:
    """Checks `initial_adiabatic`, and what it needs of the other two."""
    if not _is_matrix(potential):
        raise InputError("it needs coupled surfaces: a potential of N lists of N entries.")
    if _has_entries(start) and not _is_pair(start):
        raise InputError("it puts one function onto that surface, so the initial value is no list.")
    is_whole = isinstance(given, int | np.integer) and not isinstance(given, bool)
    if not (is_whole and 0 <= given < len(potential)):
        last = len(potential) - 1
        raise InputError(
            f"there is no surface {given!r}; they count from 0, the lowest, to {last}."
        )
    return int(given)


def adiabatic_parts(matrix: tuple[Formula, ...], function: Formula, level: int) -> list[Formula]:
    """The start's part on each diabatic surface. Like an eigenstate, each row fills it in."""
    if None in function.details("eigenstate"):
        raise InputError("say whose eigenstate it is, as in eigenstate(0, surface=1).")
    marks = (Adiabatic(matrix, function, level, j) for j in range(math.isqrt(len(matrix))))
    return [Formula(Node("eigenstate", mark, [as_node(0), variable("x")])) for mark in marks]


def tied_to_wells(start: Formula, surface: int, wells: list[Formula]) -> Formula:
    """A surface can be solved alone, and then its stored rows depend on the wells that it names."""
    named = {other for other in start.details("eigenstate") if isinstance(other, int)}
    if not (others := sorted(named - {surface})):
        return start
    return Formula(start.tree({}), f"{start.identity} in {[wells[j].identity for j in others]}")


def gains(matrix: np.ndarray) -> np.ndarray:
    """Where samples `(N, N, places, rows)` could make the norm grow, as `(places, rows)`."""
    diagonal = np.einsum("ii...->i...", matrix)
    # Where a loss cancels to zero, as |x| + x does, rounding leaves a trace of either sign.
    losses = np.nan_to_num(abs(diagonal.imag), posinf=0).max(axis=1, keepdims=True)
    found = (diagonal.imag > 1e-14 * (abs(diagonal) + losses)).any(axis=0)
    if len(matrix) > 1:
        excess, is_coupling = _excess(matrix), ~np.eye(len(matrix), dtype=bool)
        rounding = _ROUNDING * abs(np.nan_to_num(matrix[is_coupling])).max(axis=(0, 1))
        # Couplings that are not conjugate do no harm where the diagonal absorbs enough.
        if (is_unequal := (abs(excess[is_coupling]) > rounding).any(axis=0)).any():
            levels = np.linalg.eigvalsh(np.moveaxis(excess[:, :, is_unequal], -1, 0))
            allowed = np.broadcast_to(rounding, found.shape)[is_unequal]
            found[is_unequal] |= levels[:, -1] > allowed
    return found


def cause_of_gain(matrix: np.ndarray) -> str:
    """Words for a message, which name the entry that gives this one matrix a gain."""
    excess = _excess(matrix)
    if excess.diagonal().real.max() > 0:
        surface = int(excess.diagonal().real.argmax())
        return f"{entry_name(surface, surface)} has a positive imaginary part"
    i, j = map(int, np.unravel_index(abs(np.triu(excess, 1)).argmax(), excess.shape))
    return (
        f"{entry_name(j, i)} is not the complex conjugate of {entry_name(i, j)}, so the norm could "
        "grow. They differ"
    )


def _excess(matrix: np.ndarray) -> np.ndarray:
    """The anti-Hermitian part over i. The norm can grow where that has a positive eigenvalue."""
    return np.nan_to_num((matrix - matrix.swapaxes(0, 1).conj()) / 2j, posinf=0, neginf=0)


def _has_entries(given: Any) -> bool:
    return is_list(given) and len(given) > 0


def _is_matrix(given: Any) -> bool:
    return _has_entries(given) and all(map(_has_entries, given))


def _are_numbers(given: Any) -> bool:
    try:
        is_flat = _has_entries(given) and np.asarray(given, complex).ndim == 1
        return is_flat and not any(isinstance(entry, str) for entry in given)
    except (TypeError, ValueError):
        return False


def _is_pair(given: Any) -> bool:
    return len(given) == 2 and all(map(_are_numbers, given))
