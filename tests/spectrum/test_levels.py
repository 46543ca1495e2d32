"""`eigenstate(n)` is the n-th level, or the result says that this is not known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.linalg import eigh, eigvalsh, eigvalsh_tridiagonal

from jaxschro import Problem, Tabulated, eigenstates, solve
from jaxschro.space.grid import make_grid
from jaxschro.space.space import make_space
from jaxschro.spectrum import lowest as eigen
from jaxschro.spectrum.counting import Census, count_levels
from jaxschro.spectrum.eigenpairs import mass_above


def codes(result):
    return {warning.partition(":")[0] for warning in result.warnings}


def by_differences(potential, eps, window, count, cells):
    """Second-order differences with the potential at the cells' middles, extrapolated once."""

    def levels(cells):
        h = np.ptp(window) / cells
        x, coupling = window[0] + h * (np.arange(cells) + 0.5), eps**2 / (2 * h**2)
        diagonal, beside = 2 * coupling + potential(x), np.full(cells - 1, -coupling)
        return eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, count - 1))

    return (4 * levels(2 * cells) - levels(cells)) / 3


@pytest.fixture(autouse=True)
def forget_spectra():
    eigen._kept_small.cache_clear()
    eigen._kept_large.cache_clear()


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("where(abs(x - 30) < 0.01, 1820, 0)", lambda x: 1820.0 * (abs(x - 30) < 0.01)),
        ("1400 * exp(-((x - 30) / 0.02)**2)", lambda x: 1400 * np.exp(-(((x - 30) / 0.02) ** 2))),
    ],
    ids=["square", "smooth"],
)
def test_a_narrow_well_far_up_the_slope_holds_the_lowest_state(text, function):
    problem = Problem(
        (-100, 100), 0.01, eps=1, potential=f"x**2 / 2 - {text}", initial="eigenstate(0)"
    )
    (lowest,) = by_differences(lambda x: x**2 / 2 - function(x), 1, (29, 31), 1, 20_000)
    found = eigenstates(problem, 2)
    assert found.energies == pytest.approx([lowest, 0.5], abs=1e-4) and not found.warnings
    run = solve(problem, tolerance=1e-3)
    assert run.assured and run.mass(29, 31) == pytest.approx(1, abs=3e-3)


def test_many_deep_wells_of_nearly_equal_depth():
    potential = "cos(x) + 0.3 * cos(1.618 * x + 1)"
    found = eigenstates(Problem((-100, 100), 1, eps=0.01, potential=potential, initial=0), 3)
    assert found.energies == pytest.approx([-1.29328, -1.29032, -1.28435], abs=1e-5)
    assert found.bounds.max() < 1e-8 and found.state_bounds.max() < 1e-4 and not found.warnings


def test_a_band_with_no_gap_is_counted_from_above_it():
    problem = Problem((0, 5 * np.pi), 1, alpha=1, potential="400 * cos(2 * x)", initial=0, boundary="periodic")  # fmt: skip
    found = eigenstates(problem, 2)
    assert (abs(found.energies - special.mathieu_a(0, 200)) <= found.bounds + 1e-9).all()
    assert codes(found) == {"degenerate"} and "another level lies within" in repr(found)


def test_the_limit_on_cells_is_named_when_it_is_the_cause(monkeypatch):
    monkeypatch.setattr(eigen, "_most_cells", lambda count: 200)
    potential = "cos(x) + 0.3 * cos(1.618 * x + 1)"
    problem = Problem((-100, 100), 1, eps=0.01, potential=potential, initial="eigenstate(0)")
    assert "limit of 200 cells" in eigenstates(problem, 1).warnings[0]
    assert "limit of 200 cells" in solve(problem, tolerance=1e-2).status


def test_a_count_that_fails_withdraws_the_assurance(monkeypatch):
    monkeypatch.setattr(eigen, "_MOST_IN_BAND", 4)
    monkeypatch.setattr(
        eigen,
        "count_levels",
        lambda g, alpha, cuts, *_, **__: Census(None, cuts, 0 * cuts[1:] + 0.1),
    )
    problem = Problem((-8, 8), 1, eps=1, potential="x**2 / 2", initial="eigenstate(0)")
    run = solve(problem, tolerance=1e-2)
    assert run.status == "ok" and not run.assured and "not known to be the lowest" in repr(run)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_the_count_is_never_too_low_and_ends_exact(seed, periodic):
    """Against plane waves on a ring, and sines between walls."""
    rng = np.random.default_rng(seed)
    sizes, phases, alpha = rng.normal(0, 5, 4), rng.uniform(0, 7, 4), rng.uniform(0.1, 1)

    def g(x):
        return np.cos(x[..., None] * np.arange(1, 5) + phases) @ sizes

    x = (np.arange(2000) + 0.5) * np.pi / 1000
    k = np.arange(-40, 41) if periodic else np.arange(1, 161) / 2
    table = np.exp(1j * np.outer(x, k)) if periodic else np.sqrt(2) * np.sin(np.outer(x, k))
    levels = eigvalsh(np.diag(alpha * k**2) + (table.conj().T * g(x)) @ table / x.size)
    below = 1 + int(np.argmax(np.diff(levels[:8]) * rng.uniform(size=7)))
    gap, cuts = levels[below] - levels[below - 1], np.linspace(0, 2 * np.pi, 9)
    for slack, energy in ((gap / 8, levels[below] - gap / 2), (100, levels[below - 1] + 1e-5)):
        census = count_levels(g, alpha, cuts, energy, expected=0, slack=slack, periodic=periodic)
        assert census.levels == below or (slack == 100 and census.levels > below)


def test_eigenstates_give_the_warnings_of_a_run():
    x = np.linspace(-6, 6, 25)
    linear, cubic = (
        eigenstates(
            Problem((-6, 6), 1, eps=1, potential=Tabulated(x, x**2 / 2, kind), initial=0), 2
        )
        for kind in ("linear", "cubic")
    )
    assert codes(linear) == {"table"} and "0.021" in linear.warnings[0] and not cubic.warnings
    for data, code in [
        ({"potential": "x**2 / 2"}, "walls"),
        ({"potential": "e * x**2", "boundary": "walls"}, "euler"),
        ({"potential": "x", "boundary": "periodic"}, "ring"),
    ]:
        assert codes(eigenstates(Problem((-2, 2), 1, eps=1, initial=0, **data), 2)) == {code}


def test_the_rounding_of_a_large_offset_is_in_the_bounds():
    found = eigenstates(Problem((-8, 8), 1, eps=1, potential="1e10 + x**2 / 2", initial=0), 3)
    assert (abs(found.energies - 1e10 - [0.5, 1.5, 2.5]) <= found.bounds).all()
    assert found.bounds.max() < 1e-3


def test_a_function_of_an_eigenstate_that_is_not_smooth_carries_its_error():
    """In the tails the computed state is noise, which a root magnifies."""
    problem = Problem((-12, 12), 1e-6, eps=1, potential="x**2 / 2", initial="abs(eigenstate(0))**0.25")  # fmt: skip
    run, x = solve(problem, degree=5, cells=400, steps=8, order=4), np.linspace(-12, 12, 4001)
    exact = np.pi ** (-1 / 16) * np.exp(-(x**2) / 8)
    assert np.sqrt(np.trapezoid(abs(run.u(x, 0) - exact) ** 2, x)) <= run.bound


@pytest.mark.parametrize(
    ("end", "potential", "levels"),
    [(10, "x**2 / 2 + 1 / x**2", [2.5, 4.5]), (200, "-1 / x + 3 / x**2", [-1 / 18, -1 / 32])],
)
def test_radial_problems(end, potential, levels):
    found = eigenstates(Problem((0, end), 1, eps=1, potential=potential, initial=0), 2)
    assert (abs(found.energies - levels) <= found.bounds + 1e-12).all() and not found.warnings


def test_a_potential_too_steep_for_any_mesh_is_named():
    problem = Problem((0, 10), 1, alpha=1, potential="400 * (1 / x**12 - 1 / x**6)", initial=0)
    assert "not known to be the lowest" in eigenstates(problem, 2).warnings[0]


@pytest.mark.parametrize("wells", [25, pytest.param(400, marks=pytest.mark.slow)])
def test_bounds_near_rounding_hold_for_oscillators_of_any_scale(wells):
    random = np.random.default_rng(wells)
    for _ in range(wells):
        eps, omega = (10 ** random.uniform(-2, 1, 2)).tolist()
        width = (eps / omega) ** 0.5
        centre = width * float(random.uniform(-30, 30))
        offset = eps * omega * float(random.choice([0, 1, -1e3, 1e6]))
        problem = Problem(
            domain=centre + width * random.uniform(10, 20, 2) * [-1, 1],
            final_time=1,
            eps=eps,
            potential="(omega * (x - centre))**2 / 2 + offset",
            initial="1",
            parameters={"omega": omega, "centre": centre, "offset": offset},
        )
        found = eigenstates(problem, 2)
        assert (
            abs(found.energies - offset - eps * omega * np.array([0.5, 1.5])) <= found.bounds
        ).all()
        grid = make_grid(found.waves[0].places, 14)
        y = (grid.x.ravel() - centre) / width
        ground = np.exp(-(y**2) / 2) / (np.pi * width**2) ** 0.25
        gaps = found.states(grid.x.ravel()) - [ground, -np.sqrt(2) * y * ground]
        assert (np.sqrt(gaps**2 @ grid.weights.ravel()) <= found.state_bounds).all()
        assert found.state_bounds.max() < (1e-9 if abs(offset) <= eps * omega else 1e-5)


def test_each_of_many_wells_is_solved_once(monkeypatch):
    wells = [
        Problem(domain=(-8, 8), final_time=1, eps=1, potential=f"{depth} * x**2", initial="1")
        for depth in np.linspace(0.5, 1, 40)
    ]
    first = [eigenstates(well, 1).energies[0] for well in wells]
    assert first == pytest.approx(np.sqrt(np.linspace(0.5, 1, 40) / 2), abs=1e-10)
    monkeypatch.setattr(eigen, "lowest_pairs", lambda *_: pytest.fail("a well was solved again"))
    assert [eigenstates(well, 2).energies[0] for well in wells] == first


@pytest.mark.parametrize("energy", [-3.0, 0.4, 2.0, 7.5, 60.0])
def test_the_mass_above_an_energy_is_that_of_a_full_diagonalisation(energy):
    space = make_space(np.linspace(-10, 10, 81), 3)
    grid, basis = space.grid, space.basis
    band = space.stiffness / 2 + basis.assemble(grid, -4 * np.exp(-(grid.x**2)))
    packet = np.exp(-((grid.x - 1) ** 2) + 2j * grid.x)
    u = space.factor(space.mass, "host").solve(basis.load(grid, packet))

    def dense(banded):
        lower = sum(np.diag(banded[d, d:], -d) for d in range(1, 4))
        return (np.diag(banded[0]) + lower + lower.T)[1:-1, 1:-1]

    levels, states = eigh(dense(band), dense(space.mass))
    masses = abs(states.T @ dense(space.mass) @ u[1:-1]) ** 2
    found = mass_above(space, band, u, energy, (0.2, abs(energy) + 4))
    assert found == pytest.approx(masses[levels > energy].sum(), abs=2e-4 * masses.sum())


@pytest.mark.parametrize("eps", [1e-4, 1e-6])
def test_a_narrow_state_on_a_ring_is_as_sharp_as_between_walls(eps):
    """The pendulum's lowest level, by the expansion of Mathieu's values (DLMF 28.8.1)."""
    pendulum = {"potential": "1 + cos(x)", "initial": "eigenstate(0)", "boundary": "periodic"}
    found = eigenstates(Problem((0, 2 * np.pi), 1, eps=eps, **pendulum), 1)
    assert not found.warnings and found.state_bounds[0] < 1e-8
    assert abs(found.energies[0] - (eps / 2 - eps**2 / 32 - eps**3 / 512)) <= found.bounds[0]
