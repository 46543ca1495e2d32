"""A library that returns a wrong result gives no wrong assured one. Nor does a faulty neighbour."""

import warnings

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from helpers import true_error
from scipy import linalg

import jaxschro
from jaxschro import Problem, solve, solve_many
from jaxschro.backend import kernels
from jaxschro.spectrum import lowest

STIFFNESS = [0.6, 1.0, 1.7]


def oscillator(potential="k * x**2 / 2", **changes):
    given = {"potential": potential, "initial": "exp(-(x - 1)**2)", "parameters": {"k": 1}}
    return Problem((-11, 11), 2, eps=1, **given | changes)


def rolled(values, vectors):
    return values, vectors[..., np.roll(np.arange(vectors.shape[-1]), 1)]


WRONG_PAIRS = {
    "other vectors": rolled,
    "other values": lambda values, vectors: (values + 1e-3, vectors),
    "long vectors": lambda values, vectors: (values, 1.001 * vectors),
    "short vectors": lambda values, vectors: (values, 1e-9 * vectors),
}


def spoil(monkeypatch, module, name, change):
    real = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **keywords: change(real(*given, **keywords)))


def solved_oscillators(basis, loss=0, **resources):
    """It asserts that each assured row is within its bound."""
    problem = oscillator(f"k * x**2 / 2 - {loss}j * k") if loss else oscillator()
    settings = {"tolerance": 1e-5, "times": [0.3, 2], "basis": basis, **resources}
    with warnings.catch_warnings(action="ignore"):
        results = solve_many(problem, {"k": STIFFNESS}, **settings)
    for run, k in zip(results, STIFFNESS, strict=True):
        packet = oracles.gaussian(1, lambda t, k=k: k, 1, 1, 0, 2)
        if run.assured:
            error = true_error(run, lambda x, t, k=k, u=packet: u(x, t) * np.exp(-loss * k * t))
            assert error <= run.bound
    return results


@pytest.mark.parametrize("fault", WRONG_PAIRS)
@pytest.mark.parametrize("module", [np.linalg, linalg], ids=["of the rows", "of the basis"])
def test_wrong_eigenpairs(module, fault, monkeypatch):
    spoil(monkeypatch, module, "eigh", lambda pair: WRONG_PAIRS[fault](*pair))
    results = solved_oscillators("modes", max_unknowns=300)
    if module is np.linalg:
        assert all("linear algebra library" in status for status in results["status"])
        assert solved_oscillators("auto")["assured"].all()


def test_wrong_eigenvectors_in_compiled_code(monkeypatch):
    spoil(monkeypatch, jnp.linalg, "eigh", lambda pair: rolled(*pair))
    monkeypatch.setattr(kernels, "_slot", kernels._slot.__wrapped__)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setattr("jaxschro.backend.cache._CHOICE.is_off", True)
    assert not solved_oscillators("modes", solver="parallel")["assured"].any()


@pytest.mark.parametrize(
    ("module", "name", "change"),
    [
        (np.linalg, "qr", lambda triangle: 1e-3 * triangle),
        (np.linalg, "svd", lambda parts: (parts[0], 1e-3 * parts[1], parts[2])),
        (np.linalg, "svd", lambda parts: (parts[0], 1e-3 * parts[1], 1e3 * parts[2])),
        (np.linalg, "eigvalsh", lambda values: 1e-3 * values),
        (linalg.lapack, "ztpqrt", lambda parts: (0.5 * parts[0],)),
    ],
)
def test_a_factor_that_would_shrink_the_bound_is_caught(module, name, change, monkeypatch):
    assert solved_oscillators("modes", loss=0.1)["assured"].all()
    spoil(monkeypatch, module, name, change)
    assert not solved_oscillators("modes", loss=0.1)["assured"].any()


@pytest.mark.parametrize("fault", WRONG_PAIRS)
def test_levels_from_wrong_eigenpairs_keep_to_their_bounds(fault, monkeypatch):
    monkeypatch.setattr(lowest, "_kept_small", lowest._spectrum)
    monkeypatch.setattr(lowest, "_MOST_ROUNDS", 2)
    spoil(monkeypatch, lowest, "lowest_pairs", lambda pair: WRONG_PAIRS[fault](*pair))
    if fault == "short vectors":
        with pytest.raises(jaxschro.InputError, match="linear algebra library"):
            jaxschro.eigenstates(oscillator(), 1)
        return
    levels, x = jaxschro.eigenstates(oscillator(), 1), np.linspace(-9, 9, 2001)
    error = np.sqrt(
        np.trapezoid((levels.states(x)[0] - np.pi**-0.25 * np.exp(-(x**2) / 2)) ** 2, x)
    )
    is_within = abs(levels.energies[0] - 0.5) <= levels.bounds[0] + 1e-12 and error <= levels.state_bounds[0]  # fmt: skip
    assert is_within or levels.warnings[0].startswith("unseen")


def test_wrong_adiabatic_surfaces_are_an_error(monkeypatch):
    matrix = [["x**2 / 2", 0.1, 0], [0.1, "x**2 / 2 + 1", 0.2], [0, 0.2, "x**2 / 2 + 2"]]
    problem = oscillator(matrix, initial=["exp(-x**2)", 0, 0])
    spoil(monkeypatch, np.linalg, "eigh", lambda pair: rolled(*pair) if pair[0].shape[-1] == 3 else pair)  # fmt: skip
    with pytest.raises(np.linalg.LinAlgError, match="diagonalised a matrix wrongly"):
        solve(problem, tolerance=1e-3)


RAMP = {"tables": {"field": ([0, 3], [0, 1])}}
# Each has a problem, a sweep, and which of its rows are assured.
NEIGHBOURS = {
    "a table that ends": (oscillator("x**2 / 2 + 0.2 * x * field(t)", **RAMP), {"final_time": [1, 2, 2.5, 4]}, [1, 1, 1, 0]),
    "a table that is read faster": (oscillator("x**2 / 2 + 0.2 * x * field(k * t)", **RAMP), {"k": [2, 1, 0.5]}, [0, 1, 1]),
    "a table in the start": (oscillator("x**2 / 2", initial="exp(-x**2) * field(1 + k * x / 12)", **RAMP), {"k": [0.5, 3, 1]}, [1, 0, 1]),
    "a held end": (oscillator(lambda x, t: x**2 / 2 + x * jnp.interp(t, jnp.arange(2.0), jnp.arange(2.0))), {"final_time": [0.5, 2]}, [1, 1]),
    "a pole in time": (oscillator("x**2 / 2 + 0.1 * x / (t - 1.5)"), {"final_time": [0.5, 1, 2]}, [1, 1, 0]),
    "starts that are not finite": (oscillator("x**2 / 2", initial="sqrt(1 - k**2) * exp(-x**2)"), {"k": [-2, -0.5, 0, 0.5, 2]}, [0, 1, 1, 1, 0]),
    "corners that are too hard": (oscillator("x**2 / 2", initial="exp(-x**2 + 1j * k**9 * x)"), {"k": [-3, -1, 0, 1, 3]}, [0, 1, 1, 1, 0]),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", NEIGHBOURS)
def test_a_rows_fault_or_warning_is_its_own(name):
    problem, over, assured = NEIGHBOURS[name]
    settings = {"tolerance": 1e-3, "basis": "modes", "max_unknowns": 400}
    results, ((swept, values),) = solve_many(problem, over, **settings), over.items()
    assert results["assured"].tolist() == list(map(bool, assured))
    for run, value in zip(results, values, strict=True):
        (alone,) = solve_many(problem, {swept: [value]}, **settings)
        assert (run.status, run.warnings) == (alone.status, alone.warnings)


@pytest.mark.parametrize("one", ["sin(t)**2 + cos(t)**2", "(3 * (t + 1)) / (t + 1) / 3"])
def test_a_drive_that_is_constant_but_for_its_rounding(one):
    """Whether the first samples show any of that rounding is a matter of luck."""
    start = "pi**-0.25 * exp(-(x - 1)**2 / 2)"
    x, spacing = np.linspace(-8, 8, 801, retstep=True)
    for end in np.linspace(0.5, 2, 16):
        problem = Problem((-8, 8), end, eps=1, potential=f"x**2 / 2 - x * ({one})", initial=start)
        solution = solve(problem, tolerance=1e-4, basis="modes")
        exact = np.pi**-0.25 * np.exp(-((x - 1) ** 2) / 2)  # the ground state, of energy 0
        assert solution.assured, end
        assert np.linalg.norm(solution.u(x) - exact) * spacing**0.5 <= solution.bound
