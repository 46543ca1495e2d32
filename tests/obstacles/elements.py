"""The reference: Lobatto's spectral elements, exact for the static part, and extrapolated for the rest."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh

from obstacles.cases import ENDS, MIDDLE, sample

_RADIANS = 9  # of the fastest wave, in an element


class Truth(NamedTuple):
    x: np.ndarray  # (elements, points); each element has its own ends
    weights: np.ndarray
    waves: np.ndarray  # (times, surfaces, elements, points), of norm 1 at the start
    absorbed: np.ndarray  # (sides, surfaces)

    def at(self, x):
        """At the points of another truth with the same elements."""
        theirs, ours = (2 * (line - line[0]) / np.ptp(line) - 1 for line in (x[0], self.x[0]))
        degree = ours.size - 1
        to_modes = np.linalg.inv(legendre.legvander(ours, degree))
        return self.waves @ (legendre.legvander(theirs, degree) @ to_modes).T


def solve(case, strengths, degree, steps):
    """`strengths` are those of the layers at the walls. There are `steps` in each piece of time."""
    inner = [*case.breaks, MIDDLE, ENDS[0] + case.absorber, ENDS[1] - case.absorber]
    cuts = np.unique(np.round([*ENDS, *inner], 12))
    parts = (
        np.linspace(a, b, 2 + int((b - a) * case.wavenumber / _RADIANS)) for a, b in pairwise(cuts)
    )
    edges = np.unique(np.concatenate(list(parts)))
    top, halves = legendre.Legendre.basis(degree), np.diff(edges)[:, None] / 2
    points = np.array([-1, *top.deriv().roots().real, 1])
    weights = halves * 2 / (degree * (degree + 1) * top(points) ** 2)
    x = edges[:-1, None] + halves + (halves - 1e-13) * points  # each reads its own side of a jump
    to_modes = np.linalg.inv(legendre.legvander(points, degree))
    slopes = legendre.legvander(points, degree - 1) @ legendre.legder(to_modes)
    index = degree * np.arange(halves.size)[:, None] + np.arange(degree + 1)
    index %= degree * halves.size
    masses = np.bincount(index.ravel(), weights.ravel())
    free = slice(0 if case.periodic else 1, None)
    roots, kinetic = np.sqrt(masses[free]), np.zeros((masses.size,) * 2)
    for nodes, scaled in zip(index, weights / halves**2, strict=True):
        kinetic[np.ix_(nodes, nodes)] += (slopes.T * scaled) @ slopes / 2

    def at_nodes(samples):
        real, imaginary = (
            np.bincount(index.ravel(), (part * weights).ravel())
            for part in (samples.real, samples.imag)
        )
        return ((real + 1j * imaginary) / masses)[free]

    count = len(case.initial)
    matrix = np.block(
        [[np.diag(at_nodes(sample(text, x)).real) for text in row] for row in case.static]
    )
    energies, vectors = eigh(
        matrix + np.kron(np.eye(count), kinetic[free, free] / np.outer(roots, roots)), driver="evd"
    )
    from_walls = np.array([x - ENDS[0], ENDS[1] - x])
    depths = np.maximum(case.absorber - from_walls, 0) / (case.absorber or 1)
    layers = np.array(
        [
            strength * at_nodes(depth**3).real
            for strength, depth in zip(strengths, depths, strict=True)
        ]
    )
    start = roots * np.array([at_nodes(sample(text, x)) for text in case.initial])

    def drift(u, turn):
        modes = turn * (vectors.T @ u.reshape(-1, 1).view(float)).view(complex)
        return (vectors @ modes.view(float)).view(complex).reshape(u.shape)

    def kicked(u, t, k):
        """Symmetric, and exact for the layers, which commute with all else here."""
        taken = (1 - np.exp(-2 * k * layers)) @ abs(u.T) ** 2 / 2
        u = u * np.exp(-k * layers.sum(axis=0))
        if case.extra:
            u[0] *= (half := np.exp(-0.5j * k * at_nodes(sample(case.extra, x, t))))
        if case.drive:
            angle = k * at_nodes(sample(case.drive, x, t)).real
            u[:2] = np.cos(angle) * u[:2] - 1j * np.sin(angle) * u[1::-1]
        u[0] *= half if case.extra else 1
        return u, 2 * taken

    def run(steps):
        u, saved, absorbed = start / np.linalg.norm(start), {}, np.zeros((2, count))
        for first, last in pairwise(
            sorted({0.0, *case.times, *np.clip(case.time_breaks, 0, case.end)})
        ):
            saved[first], k = u, (last - first) / steps
            whole, half = (np.exp(-1j * part * k * energies)[:, None] for part in (1, 0.5))
            u = drift(u, half)
            for n in range(steps):
                u, taken = kicked(u, first + (n + 0.5) * k, k)
                u, absorbed = drift(u, whole if n < steps - 1 else half), absorbed + taken
        saved[case.end] = u
        values = np.zeros((len(case.times) + 1, count, masses.size), complex)
        values[..., free] = np.array([saved[t] for t in (0.0, *case.times)]) / roots
        return values[..., index], absorbed

    if not (case.extra or case.drive or case.absorber):
        return Truth(x, weights, *run(1))
    pairs = zip(run(steps), run(2 * steps), strict=True)
    return Truth(x, weights, *((4 * fine - coarse) / 3 for coarse, fine in pairs))
