"""The paper's modified scheme and estimators on changing meshes, with dense matrices."""

import numpy as np
from scipy.interpolate import BSpline

TIMES, WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


def run(meshes, degree, k, alpha, g, f, u0):
    """`meshes[n]` is that of level n. Returns the last level as a function, and the estimators."""
    finest = np.unique(np.concatenate(meshes))
    points, weights = np.polynomial.legendre.leggauss(10)
    x = (finest[:-1, None] + np.diff(finest)[:, None] * (points + 1) / 2).ravel()
    w = (np.diff(finest)[:, None] * weights / 2).ravel()

    def splines(nodes):
        return BSpline(
            np.pad(nodes, degree, "edge"), np.eye(nodes.size + degree - 1)[:, 1:-1], degree
        )

    def space(nodes):
        values, slopes, curvatures = (splines(nodes)(x, order) for order in range(3))
        coefficients_of = np.linalg.solve(values.T * w @ values, values.T * w)
        laplacian = np.linalg.solve(values.T * w @ values, slopes.T * w @ slopes)
        return values, coefficients_of, values @ laplacian, curvatures + values @ laplacian

    def norm(values):
        return np.sqrt(w @ abs(values) ** 2)

    def eta(nodes, residual):
        return norm(np.diff(nodes)[np.searchsorted(nodes, x) - 1] ** 2 * residual)

    u = space(meshes[0])[1] @ u0(x)
    totals = dict.fromkeys(("S0", "S1", "S2", "S3", "T0", "T1", "C", "D"), 0.0)
    for n, (old, new) in enumerate(zip(meshes, meshes[1:], strict=False)):
        was, old_z, old_residual = (space(old)[i] @ u for i in (0, 2, 3))
        values, coefficients_of, z_of, residual_of = space(new)
        project = values @ coefficients_of
        g0, gm, f0, fm = g(x, n * k), g(x, (n + 0.5) * k), f(x, n * k), f(x, (n + 0.5) * k)
        matrix = coefficients_of @ (values / k + 0.5j * (alpha * z_of + gm[:, None] * values))
        u = np.linalg.solve(
            matrix, coefficients_of @ (was / k - 0.5j * (alpha * old_z + gm * was) + fm)
        )
        now = values @ u
        w_start = 1j * (alpha * old_z + g0 * was) - f0
        w_middle = 0.5j * (alpha * (old_z + z_of @ u) + gm * (was + now)) - fm
        slope = coefficients_of @ (2 / k * (w_middle - w_start))
        etas, eta_slope = (
            (eta(old, old_residual), eta(new, residual_of @ u)),
            eta(new, residual_of @ slope),
        )
        middle = g(finest, (n + 0.5) * k)
        spread = max(
            abs(g(finest, (n + s) * k) - (middle.max() + middle.min()) / 2).max() for s in (0, 1)
        )
        totals["S0"] = max(totals["S0"], *etas)
        totals["S1"] += k**2 / 4 * eta_slope
        totals["S2"] += k / 2 * spread * sum(etas)
        totals["S3"] += eta(np.intersect1d(old, new), residual_of @ u - old_residual)
        totals["T0"] = max(totals["T0"], k**2 / 8 * (norm(values @ slope) + eta_slope))
        totals["T1"] += k**3 / 24 * spread * eta_slope
        for s, weight in zip(TIMES, WEIGHTS, strict=True):
            gs, lost = g(x, (n + s) * k), was / k - 1j * alpha * (1 - s) * old_z
            totals["T1"] += (
                weight * k**3 * s * (1 - s) / 2 * norm(alpha * z_of @ slope + gs * (values @ slope))
            )
            totals["C"] += weight * k * norm(lost - project @ lost)
            linear = (1 - 2 * s) * g0 * was + s * gm * (was + now)
            totals["D"] += weight * k * norm(project @ linear - gs * ((1 - s) * was + s * now))
            totals["D"] += (
                weight * k * norm(f(x, (n + s) * k) - project @ ((1 - 2 * s) * f0 + 2 * s * fm))
            )
    return lambda x: splines(meshes[-1])(x) @ u, totals
