"""An enclosure that misses a value lets the search miss a feature."""

import random

import jax
import numpy as np
import pytest

from jaxschro import InputError, Problem, evolve, solve
from jaxschro.backend.elementary import LIBRARY
from jaxschro.formulas.expression import FUNCTIONS, Expression
from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.search import Search
from jaxschro.formulas.features.survey import survey

LEAVES = ["x", "t", "x", "0.7", "-2", "3", "(x + 1j * t)"]
OPERATORS = ["+", "-", "*", "/", "**", "//", "<", ">="]
# Each is true for t between 49 and 50, by arithmetic that is exact.
AT_49 = [
    "mod(floor(t), 49) == 0",
    "floor(floor(t) / 49) == 1",
    "floor(t) // 49 == 1",
    "log10(floor(t) + 951) >= 3",
    "log2(floor(t) - 41) >= 3",
    "floor(t) ** 0.5 >= 7",
    "round(floor(t) - 0.5) == 48",
    "minimum(t, 49) / 49 >= 1",
    "where(t < 49, t, 49) // 49 == 1",
]


def drawn_text(draws, depth):
    if depth == 0 or draws.random() < 0.15:
        return draws.choice(LEAVES)
    name, count = draws.choice(list(FUNCTIONS.items()))
    is_operator = draws.random() < 0.25
    depths = [depth - 1, *(draws.randrange(depth) for _ in range(1 if is_operator else count - 1))]
    parts = [drawn_text(draws, deep) for deep in draws.sample(depths, len(depths))]
    if is_operator:
        return f"({parts[0]} {draws.choice(OPERATORS)} {parts[1]})"
    return f"{name}({', '.join(parts)})"


def assert_encloses(text, seed):
    rng = np.random.default_rng(seed)
    corners = rng.uniform(-3, 3, (2, 1, 20))
    boxes = corners + np.array([[0], [1]]) * 10 ** rng.uniform(-3, 0.5, (2, 1, 20))
    points = boxes[:, :1] + rng.uniform(size=(2, 30, 20)) * np.diff(boxes, axis=1)
    formula = Expression(text, ("x", "t"))
    values, parts = formula.sample({}, *points), real_trees(formula.tree({}))
    for part, value in zip(parts, (values.real, values.imag), strict=True):
        # The search reports only the largest size, so each side is tested with a shifted tree.
        for shift in (-100, 100):
            search = Search([part + shift], np.array([[-3, 7], [-3, 7]]))
            (size,) = search.sizes(boxes)
            assert not (abs(value + shift) > size * (1 + 1e-9))[np.isfinite(values)].any(), text


def test_an_enclosure_holds_every_value():
    draws, checked = random.Random(0), 0
    for seed in range(4000):
        try:
            assert_encloses(drawn_text(draws, draws.randint(1, 4)), seed)
        except (InputError, TypeError, Unsearchable):
            continue
        checked += 1
    assert checked > 3000


@pytest.mark.parametrize(
    "text",
    [
        "power(log(x), floor(t))",
        "logaddexp(x, log(floor(x)))",
        "exp(-1 / maximum(x, 0)) + t",
        "exp(1 / -maximum(x, 0)) + t",
        "tanh(1 / floor(t))",
        "0 ** floor(x)",
        "(x < 0) ** floor(x)",
        "(t ** x) >= -2",
        "floor(log1p(x)) < 5",
        "sign(arcsin(x)) < 2",
        "heaviside(sqrt(x), 0) < 2",
        "mod(x, floor(t)) < 9",
        "angle(ceil(x))",
        "angle(round(x))",
        "round(floor(x) / 2)",
        "mod(0.7 // x, 0.7)",
        "cos(maximum(x, 0)) // 0.1",
        "mod(49 * floor(x), 49)",
    ],
)
def test_infinities_nans_and_ties_are_enclosed(text):
    for seed in range(5):
        assert_encloses(text, seed)


@pytest.mark.parametrize("condition", AT_49)
def test_a_kick_on_one_plateau_is_found(condition):
    kick = f"where(({condition}) & (abs(t - 49.3217) < 1e-5), 5e4, 0)"
    problem = Problem((0, np.pi), 49.9, eps=1, potential=kick, initial="sqrt(2 / pi) * sin(x)")
    solution = solve(problem, tolerance=1e-3)
    exact = np.sqrt(2 / np.pi) * np.exp(-49.9j / 2 - 1j)
    assert solution.assured and solution.u(np.pi / 2) == pytest.approx(exact, abs=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("condition", AT_49)
def test_compiled_code_rounds_a_plateau_as_the_host_does(condition, x64):
    formula, t = Expression(condition, ("t",)), np.arange(42, 60) + 0.5
    compiled = jax.jit(lambda t: formula.evaluate(LIBRARY, {"t": t}))(t)
    assert compiled[7] == 1 and list(compiled) == list(formula.sample({}, 0.0, t))


def with_one_piece(potential, count, piece):
    """Its entry is 1, and the run ends 0.9 after the piece begins."""
    parameters = {"c": list(np.eye(count)[piece])}
    box = {"eps": 1, "initial": "sqrt(2 / pi) * sin(x)", "parameters": parameters}
    return Problem((0, np.pi), piece + 0.9, potential=potential, **box)


def test_a_kick_on_a_plateau_at_the_jump_of_a_table_is_found():
    kick = "pieces(c, floor(t) / 6) * exp(-((t - 5.3217) / 1e-3)**2) / (1e-3 * sqrt(pi))"
    solution = solve(with_one_piece(kick, 6, 5), tolerance=1e-6)
    exact = np.sqrt(2 / np.pi) * np.exp(-5.9j / 2 - 1j)
    assert solution.assured and solution.u(np.pi / 2) == pytest.approx(exact, abs=1e-6)


@pytest.mark.optimised
def test_every_solver_reads_the_piece_that_begins_at_a_knot(x64):
    problem = with_one_piece("pieces(c, floor(t) / 22)", 22, 15)
    exact = np.sqrt(2 / np.pi) * np.exp(-15.9j / 2 - 0.9j)
    for basis in ("splines", "modes"):
        solution = solve(problem, tolerance=1e-4, basis=basis)
        assert solution.assured and solution.u(np.pi / 2) == pytest.approx(exact, abs=1e-4)
    evolved = evolve(problem, degree=3, cells=16, steps=636)
    assert evolved.u(np.pi / 2) == pytest.approx(exact, abs=1e-3)


def test_a_bump_in_a_comparison_needs_no_more_cuts_than_the_bump():
    bump = "exp(-1 / maximum(1 - (x - t)**2, 0))"
    alone, compared = (
        survey(Expression(text, ("x", "t")), {}, (-3.0, 3.0), 5.0)
        for text in (bump, f"where({bump} > 0, {bump}, 0)")
    )
    assert not compared.unseen and compared.x.cuts.size <= 2 * alone.x.cuts.size
