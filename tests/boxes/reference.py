"""Strang's splitting in SciPy, extrapolated. A product of waves takes one run for each variable."""

from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from boxes.cases import HALF, NAMES, sample


class Run(NamedTuple):
    lines: list  # the places along each variable
    waves: np.ndarray  # (times, surfaces, *places), of norm 1 at the start
    absorbed: np.ndarray  # by the side


def run(case, names, matrix, points, steps, *, strengths=(), half=HALF):
    rings = [case.rings[NAMES.index(v)] or half > HALF for v in names]
    line, cell = np.linspace(-half, half, points, endpoint=False, retstep=True)
    places = dict(zip(names, np.ix_(*[line + cell / 2] * len(names)), strict=True))
    wavenumbers = (
        2 * np.pi * fft.fftfreq(points, cell)
        if ring
        else np.pi * np.arange(1, points + 1) / (2 * half)
        for ring in rings
    )
    kinetic = sum(k**2 / 2 for k in np.ix_(*wavenumbers))
    ends = zip(
        np.repeat(list(names), 2), [1, -1] * len(names), case.absorbers, strengths, strict=False
    )
    layers = [
        s * np.maximum(1 - (HALF + sign * places[v]) / (width or 1e-9), 0) ** 3
        for v, sign, width, s in ends
    ]
    start = np.zeros((len(matrix), *kinetic.shape), complex)
    start[0] = prod(sample(case.starts[NAMES.index(v)], places) for v in names)
    start /= np.linalg.norm(start) * cell ** (len(names) / 2)
    is_driven = " t)" in str(matrix) or "(t " in str(matrix)

    def drift(u, factor):
        for axis, ring in enumerate(rings, 1):
            u = (fft.fft if ring else fft.dst)(u, axis=axis)
        u *= factor
        for axis, ring in enumerate(rings, 1):
            u = (fft.ifft if ring else fft.idst)(u, axis=axis)
        return u

    def kick(t, k):
        g = np.array([[sample(text, places, t) for text in row] for row in matrix])
        if len(g) == 1:
            return np.exp(-1j * k * g - k * sum(layers))
        mean, tilt = (g[0, 0] + g[1, 1]) / 2, (g[0, 0] - g[1, 1]) / 2
        angle = k * np.hypot(tilt, g[0, 1])
        cosine, sine = np.cos(angle), -1j * k * np.sinc(angle / np.pi)
        turn = [[cosine + sine * tilt, sine * g[0, 1]], [sine * g[0, 1], cosine - sine * tilt]]
        return np.exp(-1j * k * mean) * np.array(turn)

    def marched(steps):
        u, saved, absorbed = start, [start], np.zeros(len(layers))
        for first, last in pairwise([0, *case.times]):
            k = (last - first) / steps
            whole, part = np.exp(-1j * k * kinetic), np.exp(-0.5j * k * kinetic)
            matrices = kick(0, k)
            u = drift(u, part)
            for n in range(steps):
                matrices = kick(first + (n + 0.5) * k, k) if is_driven else matrices
                before, u = u, (matrices * u).sum(axis=1)
                taken = k * (abs(before) ** 2 + abs(u) ** 2) * cell ** len(names) if layers else 0
                absorbed += [(layer * taken).sum() for layer in layers]
                u = drift(u, whole if n < steps - 1 else part)
            saved.append(u)
        return np.array(saved), absorbed

    extrapolated = (
        (4 * fine - coarse) / 3
        for coarse, fine in zip(marched(steps), marched(2 * steps), strict=True)
    )
    return Run([line + cell / 2] * len(names), *extrapolated)


def _modes(x, count, ring):
    angles = np.pi * (x.reshape(-1, 1) + HALF) / (2 * HALF)
    if ring:
        return np.exp(2j * angles * fft.fftfreq(count, 1 / count))
    return np.sin(angles * np.arange(1, count + 1))


def truth(case, places, strengths, fineness):
    """The waves at the mesh of these places in the stretched box, and the absorbed masses."""
    names, is_turned = NAMES[: len(places)], case.kind == "turned"
    if not case.is_product:
        points, steps = int(case.points * fineness), int(40 * fineness**2)
        lines, waves, absorbed = run(case, names, case.matrix, points, steps, strengths=strengths)
        for line, at, ring in zip(lines, places, case.rings, strict=True):
            weights = np.linalg.solve(
                _modes(line, line.size, ring).T, _modes(at, line.size, ring).T
            )
            waves = np.tensordot(waves, weights, (2, 0))
        return waves, absorbed
    factors, widening = [], 2 if is_turned else 1
    points, steps = widening * int(512 * fineness), int(150 * fineness**2)
    for v, well, weights in zip(names, case.wells, case.turn, strict=True):
        (line,), waves, _ = run(case, v, [[well]], points, steps, half=widening * HALF)
        at = sum(weight * place for weight, place in zip(weights, places, strict=True) if weight)
        factors.append(make_interp_spline(line, waves, 7, axis=2)(at))
    return prod(factors), np.zeros(0)
