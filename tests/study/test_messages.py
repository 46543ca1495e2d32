"""Input that is odd but sound is taken, and other input gets a short message that helps."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STUDY
from matplotlib.figure import Figure

import jaxschro
from jaxschro import InputError, Problem, Tabulated, solve, solve_many

ARRAY = {"parameters": {"c": [0.1, 0.2, 0.5], "n": 2}}


def packet(**changes):
    given = {"eps": 1, "potential": "x**2 / 2", "initial": "exp(-x**2)", "normalize": True}
    return Problem((-8, 8), 2, **given | changes)


@pytest.fixture(scope="module")
def run():
    return solve(packet(), tolerance=1e-4, times=[1, 2])


@pytest.mark.parametrize(
    "potential",
    [
        lambda x, c: c[5] * x**2,
        lambda x, c: c[-4] * x**2,
        lambda x, c: c[jnp.array([0, 3])].sum() * x**2,
        lambda x, c: c[jnp.where(x > 0, 3, 0)],
        lambda x, t, c: c[(2 * t).astype(int)] * x,
        lambda x, c, n: c[(n + 1).astype(int)] * x**2,
        lambda x, c: jnp.where(abs(x) < c[3], -5.0, 0.0),
        lambda x, c: -c[0] * (abs(x) < c[jnp.where(x > 0, 3, 0)]),
        lambda x, c: jnp.where(abs(x - 0.07) < 0.001, c[3], 0.0),
        lambda x: jnp.arange(300.0)[300] * x**2,
        lambda x, c: jax.lax.fori_loop(0, 4, lambda i, total: total + c[i] * x, 0 * x),
    ],
)
def test_an_index_past_an_array_is_refused(potential):
    with pytest.raises(InputError, match="problem.potential: .* past the end of an array"):
        packet(potential=potential, **ARRAY)


def test_a_swept_index_past_an_array_is_refused():
    problem = packet(potential=lambda x, c, n: c[n.astype(int)] * x**2, **ARRAY)
    with pytest.raises(InputError, match="sweep: .*c has 3 entries"):
        solve_many(problem, {"n": [1, 3]}, tolerance=1e-3)


@pytest.mark.parametrize(
    "potential",
    [
        lambda x, c: c[-1] * x**2,
        lambda x, c: c[2] * x**2 + jnp.heaviside(x - 9, 0) * c[jnp.where(x < 9, 7, 0)],
        lambda x, c: c[jnp.clip(5, 0, 2)] * x**2,
        lambda x, c: c.at[5].get(mode="clip") * x**2,
        lambda x, c: jnp.where(x < 9, c[2], c[jnp.where(x < 9, 7, 0)]) * x**2,
    ],
)
def test_an_index_that_is_clipped_or_unused_is_taken(potential, run):
    found = solve(packet(potential=potential, **ARRAY), tolerance=1e-4)
    assert found.assured and found.u(0.3) == pytest.approx(run.u(0.3), abs=1e-3)


def test_levels_that_cannot_be_told_apart_warn():
    ring = {"alpha": 1, "initial": 1, "boundary": "periodic"}
    levels = jaxschro.eigenstates(
        Problem((0, 2 * np.pi), 1, potential="200 * cos(x)**2", **ring), 2
    )
    (warning,) = levels.warnings
    assert warning.startswith("degenerate: state 0 is not determined") and warning in repr(levels)
    assert not jaxschro.eigenstates(packet(), 2).warnings


def test_writing_the_defaults_changes_nothing(run):
    defaults = {"order": "auto", "frame": "auto", "degree": 5, "energy_shift": "auto"}
    defaults |= {"estimate": "bound", "reference": False, "max_unknowns": 200_000}
    for name, value in defaults.items():
        assert solve(packet(), tolerance=1e-4, times=[1, 2], **{name: value}).row == run.row
    swept = solve_many(packet(), {"order": ["auto", 4]}, tolerance=1e-4)
    assert swept["basis"].tolist() == [run["basis"], "splines"]


def test_a_swept_name_that_only_settings_use(tmp_path):
    results = jaxschro.sweep(packet(), {"c": [0.5, 0.25]}, mesh_size="c * eps", steps=4)
    assert results["cells"].tolist() == [32, 64] and results["c"].tolist() == [0.5, 0.25]
    outputs = {"regions": {"right": ["edge", 8]}, "observables": {"scaled": "edge + 0 * x"}}
    results = solve_many(packet(), {"edge": [0, -8]}, tolerance=1e-4, **outputs)
    assert results["mass_right"] == pytest.approx([0.5, 1], abs=1e-3)
    assert results["scaled"] == pytest.approx([0, -8], abs=1e-2)
    (tmp_path / "s.toml").write_text(STUDY + '[sweep]\nc = [1, 2]\nsteps = ["4 * c"]')
    assert jaxschro.run(tmp_path / "s.toml")["steps"].tolist() == [4, 8]
    with pytest.raises(InputError, match="unknown key 'd'"):
        jaxschro.sweep(packet(), {"c": [1], "d": [1]}, mesh_size="c", steps=4)


@pytest.mark.parametrize(
    ("potential", "name", "settings", "message"),
    [
        (lambda x, width=1.0: x**2 / width, "width", {"regions": {"in": [0, "width"]}}, "default"),
        ("e * x**2", "e", {"observables": {"charge": "e * x"}}, "unknown key 'e'"),
        ("x**2", "modes", {"basis": "modes"}, "unknown key 'modes'"),
    ],
)
def test_a_swept_name_that_would_not_reach_the_problem(potential, name, settings, message):
    with pytest.raises(InputError, match=message):
        solve_many(packet(potential=potential), {name: [1, 2]}, tolerance=1e-3, **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.current(0.0, [1, 2]), r"t must be one real number, not \[1, 2\]"),
        (lambda run: run.u(0.0, np.array([1.0, 2.0])), "once for each saved time"),
        (lambda run: run.nodes("end"), "t must be one real number"),
        (lambda run: run.density("left"), "x must be a real number"),
        (lambda run: run.u([1j]), "x must be a real number"),
        (lambda run: run.mass([0, 1], 2), "once for each interval"),
    ],
)
def test_arguments_of_the_wrong_kind(call, message, run):
    with pytest.raises(InputError, match=message):
        call(run)


@pytest.mark.parametrize(
    ("potential", "hint"),
    [
        ("delta(x)", "narrow peak of area 1"),
        ("DiracDelta(x - 1)", "narrow peak of area 1"),
        ("p**2 / 2 + x**2", "kinetic energy is already in the equation"),
    ],
)
def test_what_an_expression_cannot_hold_has_a_hint(potential, hint):
    with pytest.raises(InputError, match=hint):
        packet(potential=potential)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (",".join(map(str, np.linspace(0, 1, 100))), "transpose it"),
        ("1,2\n3," + "b" * 3000, "is not a finite number"),
    ],
    ids=["one row", "a long cell"],
)
def test_a_message_quotes_little_of_a_file(text, advice, tmp_path):
    (tmp_path / "v.csv").write_text(text)
    with pytest.raises(InputError, match=advice) as raised:
        Tabulated.read(tmp_path / "v.csv")
    assert len(str(raised.value)) < len(str(tmp_path)) + 300


def test_a_count_is_written_out():
    with pytest.raises(InputError, match="from 1 to 4,000,000, not 4,000,001"):
        solve(packet(), cells=4_000_001, steps=1)


def test_a_limit_that_cannot_be_drawn_is_named(run):
    with pytest.warns(UserWarning, match="limit is not drawn: it needs .* amplitude and phase"):
        ax = jaxschro.plot.density(run, Figure().subplots(), problem=packet())
    assert "not drawn" in ax.get_legend().get_texts()[-1].get_text()
    with warnings.catch_warnings(action="error"):
        jaxschro.plot.density(run, Figure().subplots())


def test_a_heat_map_of_scattered_rows():
    a, b = np.random.default_rng(0).uniform(0.5, 1, (2, 9))
    problem = packet(potential="sqrt(a) * x**2 + b * x + c", parameters=dict.fromkeys("abc", 1))
    over = {"a": [*a, -1], "b": [*b, 0.7], "c": [0, 1]}
    results = solve_many(problem, over, together=[["a", "b"]], tolerance=1e-3, observables={"q": "x"})  # fmt: skip
    for chosen in ({"x": "a", "y": "b", "at": {"c": 0}}, {"at": {"c": 0}}):
        ax = jaxschro.plot.heat_map(results, Figure().subplots(), **chosen)
        marks, failed = ax.collections
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b") and "c = 0" in ax.get_title()
        assert marks.get_offsets()[:9].tolist() == np.column_stack([a, b]).tolist()
        assert marks.get_array()[:9].tolist() == results["q"][:18:2].tolist()
        assert failed.get_offsets().tolist() == [[-1, 0.7]]
