"""The scheme and the paper's estimators as a careful SciPy user would write them.

It shares no code with the solver, so the tests also use it as an independent check. LAPACK's
banded factors are reused, every product is one CSR product with the quadrature weights folded in,
and nothing is computed twice.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import lapack

_TIMES = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_WEIGHTS = np.array([5, 8, 5]) / 18
_Data = Callable[[np.ndarray, float], np.ndarray]


class UniformScheme(NamedTuple):
    domain: tuple[float, float]
    cells: int
    degree: int
    steps: int
    final_time: float
    alpha: float


class FinalWave(NamedTuple):
    spline: BSpline
    estimators: dict[str, float]


class _Space:
    """`values @ c` are a spline's values at the Gauss points, times the roots of the weights."""

    def __init__(self, domain: tuple[float, float], cells: int, degree: int) -> None:
        self.degree, self.nodes = degree, np.linspace(*domain, cells + 1)
        self.h = (domain[1] - domain[0]) / cells
        abscissae, weights = np.polynomial.legendre.leggauss(degree + 3)
        self.x = (self.nodes[:-1, None] + self.h * (abscissae + 1) / 2).ravel()
        self.roots = np.sqrt(np.tile(self.h * weights / 2, cells))
        self.knots = np.pad(self.nodes, degree, mode="edge")
        values, slopes = self._table(0), self._table(1)
        # Complex matrices spare SciPy a conversion in every product.
        self.values, self.loads = values.astype(complex), values.T.tocsr().astype(complex)
        self.curvatures = self._table(2).astype(complex) if degree > 1 else None
        self.mass, self.stiffness = ((a.T @ a).tocsr().astype(complex) for a in (values, slopes))
        self._cholesky, _ = lapack.zpbtrf(self.band(self.mass)[2 * degree :], lower=1)
        # The band of ∫ g φi φj is one product with the values of g.
        size = values.shape[1]
        pairs = [values[:, d:].multiply(values[:, : size - d]).T for d in range(degree + 1)]
        padded = [
            sparse.vstack([a, sparse.csr_array((d, self.x.size))]) for d, a in enumerate(pairs)
        ]
        self._assembly = sparse.vstack(padded).tocsr()

    def solve_mass(self, *loads: np.ndarray) -> np.ndarray:
        return lapack.zpbtrs(self._cholesky, np.array(loads).T, lower=1, overwrite_b=1)[0].T

    def band(self, matrix: sparse.csr_array) -> np.ndarray:
        """Returns the matrix in the layout of `zgbtrf`."""
        return self._mirrored([np.pad(matrix.diagonal(-d), (0, d)) for d in range(self.degree + 1)])

    def potential_band(self, g: np.ndarray) -> np.ndarray:
        return self._mirrored((self._assembly @ g).reshape(self.degree + 1, -1))

    def residual(self, v: np.ndarray, z_values: np.ndarray) -> np.ndarray:
        return z_values if self.curvatures is None else z_values + self.curvatures @ v

    def spline(self, u: np.ndarray) -> BSpline:
        return BSpline(self.knots, np.pad(u, 1), self.degree)

    def _mirrored(self, lower: "np.ndarray | list[np.ndarray]") -> np.ndarray:
        r, size = self.degree, len(lower[0])
        band = np.zeros((3 * r + 1, size), complex, order="F")
        for d, diagonal in enumerate(lower):
            band[2 * r + d], band[2 * r - d, d:] = diagonal, diagonal[: size - d]
        return band

    def _table(self, derivative: int) -> sparse.csr_array:
        r, knots = self.degree, self.knots
        trimmed = knots[derivative : knots.size - derivative]
        table = BSpline.design_matrix(self.x, trimmed, r - derivative)
        for taken in range(derivative, 0, -1):
            order, inner = r - taken + 1, knots[taken : knots.size - taken]
            scale = order / (inner[order:] - inner[:-order])
            table = table @ sparse.diags_array(
                [-scale, scale], offsets=[0, 1], shape=(scale.size, scale.size + 1)
            )
        return sparse.csr_array(sparse.diags_array(self.roots) @ table)[:, 1:-1]


def _norm(values: np.ndarray) -> float:
    return np.vdot(values, values).real ** 0.5


class _Sums:
    def __init__(self, k: float, eta: float) -> None:
        self.k, self.eta = k, eta
        self.totals = dict.fromkeys(("S1", "S2", "S3", "T0", "T1", "D"), 0.0) | {"S0": eta}

    def add(
        self,
        *,
        eta: float,
        eta_change: float,
        eta_slope: float,
        slope: float,
        spread: float,
        t1: float,
        d: float,
    ) -> None:
        k, totals = self.k, self.totals
        totals["S0"] = max(totals["S0"], eta)
        totals["S1"] += k**2 / 4 * eta_slope
        totals["S2"] += k / 2 * spread * (self.eta + eta)
        totals["S3"] += eta_change
        totals["T0"] = max(totals["T0"], k**2 / 8 * (slope + eta_slope))
        totals["T1"] += k**3 * (t1 + spread * eta_slope / 24)
        totals["D"] += k * d
        self.eta = eta


def solve_static(
    scheme: UniformScheme,
    g: Callable[[np.ndarray], np.ndarray],
    u0: Callable[[np.ndarray], np.ndarray],
) -> FinalWave:
    domain, cells, degree, steps, final_time, alpha = scheme
    space, k = _Space(domain, cells, degree), final_time / steps
    values, h2, g_values = space.values, space.h**2, g(space.x)
    spread = np.ptp(np.concatenate([g_values, g(space.nodes)])) / 2
    g_table = sparse.csr_array(sparse.diags_array(g_values) @ values)
    potential = sparse.csr_array(space.loads @ g_table)
    band = space.band(space.mass + 0.5j * k * (alpha * space.stiffness + potential))
    lu, pivots, _ = lapack.zgbtrf(band, degree, degree)

    def level(u: np.ndarray) -> tuple[np.ndarray, ...]:
        ku, gu = space.stiffness @ u, potential @ u
        z, pgu = space.solve_mass(ku, gu)
        residual, defect = space.residual(u, values @ z), values @ pgu - g_table @ u
        return alpha * ku + gu, alpha * z + pgu, residual, defect

    (u,) = space.solve_mass(space.loads @ (space.roots * u0(space.x)))
    hu, rate, residual, defect = level(u)
    sums, defect2 = _Sums(k, h2 * _norm(residual)), _norm(defect) ** 2
    for _ in range(steps):
        u = u + lapack.zgbtrs(lu, degree, degree, -1j * k * hu, pivots, overwrite_b=1)[0]
        old_rate, old_residual, old_defect, old_defect2 = rate, residual, defect, defect2
        hu, rate, residual, defect = level(u)
        slope = 1j / k * (rate - old_rate)
        z_values = values @ space.solve_mass(space.stiffness @ slope)[0]
        slope_values = values @ slope
        defect2, cross = _norm(defect) ** 2, np.vdot(old_defect, defect).real
        d = sum(
            w * abs((1 - s) ** 2 * old_defect2 + 2 * s * (1 - s) * cross + s**2 * defect2) ** 0.5
            for s, w in zip(_TIMES.tolist(), _WEIGHTS.tolist(), strict=True)
        )
        sums.add(
            eta=h2 * _norm(residual),
            eta_change=h2 * _norm(residual - old_residual),
            eta_slope=h2 * _norm(space.residual(slope, z_values)),
            slope=_norm(slope_values),
            spread=spread,
            t1=_norm(alpha * z_values + g_values * slope_values) / 12,
            d=d,
        )
    return FinalWave(space.spline(u), sums.totals)


class _StepEnd(NamedTuple):
    """What a driven step needs of the wave at its ends. `p` is the projection onto the splines."""

    ku: np.ndarray
    u_values: np.ndarray
    w: np.ndarray
    pgu: np.ndarray
    pf: np.ndarray
    residual: np.ndarray
    g_range: np.ndarray


def solve_driven(
    scheme: UniformScheme, g: _Data, f: _Data, u0: Callable[[np.ndarray], np.ndarray]
) -> FinalWave:
    """The potential `g` depends on time, and `f` is a source."""
    domain, cells, degree, steps, final_time, alpha = scheme
    space, k = _Space(domain, cells, degree), final_time / steps
    values, loads, h2, x = space.values, space.loads, space.h**2, space.x
    fixed_band = space.band(space.mass + 0.5j * k * alpha * space.stiffness)

    def level(u: np.ndarray, t: float) -> _StepEnd:
        ku, u_values, g_now = space.stiffness @ u, values @ u, g(x, t)
        source = loads @ (space.roots * f(x, t))
        z, pgu, pf = space.solve_mass(ku, loads @ (g_now * u_values), source)
        g_all = np.concatenate([g_now, g(space.nodes, t)])
        g_range = np.array([g_all.min(), g_all.max()])
        w, residual = 1j * (alpha * z + pgu) - pf, space.residual(u, values @ z)
        return _StepEnd(ku, u_values, w, values @ pgu, values @ pf, residual, g_range)

    (u,) = space.solve_mass(loads @ (space.roots * u0(x)))
    now = level(u, 0.0)
    sums = _Sums(k, h2 * _norm(now.residual))
    for n in range(steps):
        ku, before, w_start, pgu_start, pf_start, old_residual, old_range = now
        times = (n + _TIMES) * k
        gs, fs = [g(x, t) for t in times], [space.roots * f(x, t) for t in times]
        load = loads @ fs[1]
        rhs = k * (load - 1j * (alpha * ku + loads @ (gs[1] * before)))
        band = fixed_band + 0.5j * k * space.potential_band(gs[1])
        increment = lapack.zgbsv(degree, degree, band, rhs, overwrite_ab=1, overwrite_b=1)[2]
        u = u + increment
        now = level(u, (n + 1) * k)
        slope, change = -2 / k * (increment / k + w_start), now.u_values - before
        gu_middle = loads @ (gs[1] * (before + change / 2))
        solved = space.solve_mass(space.stiffness @ slope, gu_middle, load)
        z_values, pgu_middle, pf_middle, slope_values = (values @ v for v in (*solved, slope))
        t1 = d = 0.0
        for s, w, g_now, f_now in zip(_TIMES, _WEIGHTS, gs, fs, strict=True):
            t1 += w * s * (1 - s) / 2 * _norm(alpha * z_values + g_now * slope_values)
            pgu = (1 - 2 * s) * pgu_start + 2 * s * pgu_middle
            d += w * _norm(pgu - g_now * (before + s * change))
            d += w * _norm(f_now - (1 - 2 * s) * pf_start - 2 * s * pf_middle)
        within = [np.append(g_now, g(space.nodes, t)) for g_now, t in zip(gs, times, strict=True)]
        inner_ranges = [(g_all.min(), g_all.max()) for g_all in within]
        ranges = np.array([*inner_ranges, old_range, now.g_range])
        sums.add(
            eta=h2 * _norm(now.residual),
            eta_change=h2 * _norm(now.residual - old_residual),
            eta_slope=h2 * _norm(space.residual(slope, z_values)),
            slope=_norm(slope_values),
            spread=abs(ranges - ranges[1].mean()).max(),
            t1=t1,
            d=d,
        )
    return FinalWave(space.spline(u), sums.totals)
