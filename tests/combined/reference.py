"""The solution of a case, by code that shares nothing with jaxschro.

A Gaussian in a quadratic potential follows Heller's equations. Any other wave lives on Lobatto
spectral elements that end wherever the data are rough. The real potential at the start is
diagonalised, and the rest enters through Blanes and Moan's splitting of order 4. Each case is
solved at two resolutions, whose difference is the reference's own uncertainty.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, inv

from combined.model import Case, Packet, Term

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_KICKS = [0.0792036964311957, 0.353172906049774, -0.0420650803577195]
_KICKS = np.array([*_KICKS, 1 - 2 * sum(_KICKS), *_KICKS[::-1]])
_DRIFTS = [0.209515106613362, -0.143851773179818]
_DRIFTS = np.array([*_DRIFTS, *[0.5 - sum(_DRIFTS)] * 2, *_DRIFTS[::-1]])
_WIDEST_ELEMENT = 0.63
_ABSORBER_POWER = 3


@dataclass(frozen=True)
class Resolution:
    degree: int
    steps: int  # in a unit of time
    least_steps: int  # between two breaks in time
    ode_tolerance: float
    # The part of its peak at which a state's first lobe begins. A sign that hangs on it is unsure.
    lobe: float


COARSE = Resolution(11, 50, 4, 2e-13, 0.008)
FINE = Resolution(15, 90, 7, 5e-14, 0.012)
FINEST = Resolution(21, 250, 16, 2.5e-14, 0.008)  # for the few cases that the others leave open


@dataclass(frozen=True)
class Wave:
    """A function of `y`. Between its breaks it is smooth but for its carrier; beyond them, zero."""

    at: Callable[[np.ndarray], np.ndarray]
    breaks: np.ndarray
    wavenumber: float = 0.0
    normal: tuple[float, float] | None = None  # the mean and deviation of a Gaussian's wavenumbers

    def times(self, factor: complex) -> "Wave":
        return replace(self, at=lambda y: factor * self.at(y))


@dataclass(frozen=True)
class Truth:
    waves: list[Wave]  # at the start, the saved times and the end
    absorbed: np.ndarray  # by the left and the right layer
    names: dict[str, Callable]  # what `eigenstate` and `earlier` mean in a term
    earlier: Wave | None


def solve(case: Case, rates: Sequence[float], resolution: Resolution) -> Truth:
    """`rates` are those at which the absorbers damp the wave at the walls."""
    earlier = case.earlier and _earlier_wave(case, resolution)
    names = {"earlier": earlier.at} if earlier else {}
    if case.quadratic is not None:
        waves = [_gaussian(packet, case.units.eps) for packet in _packets(case, resolution)]
        # A packet's own parameters cannot hold the phase of an earlier offset; there is none.
        assert case.earlier is None or not case.earlier.offset
        absorbed = np.zeros(2)
    else:
        waves, absorbed, states = _on_elements(case, rates, resolution, names)
        names["states"] = states
    times = (0.0, *case.times, case.duration)
    waves = [wave.times(_offset_phase(case, s)) for wave, s in zip(waves, times, strict=True)]
    return Truth(waves, absorbed, names, earlier)


def sample(term: Term, y: np.ndarray, s: float, names: dict[str, Callable]) -> np.ndarray:
    return term(y, s, eigenstate=lambda n: names["states"](n).at(y), **names)


def levels(case: Case, resolution: Resolution) -> tuple[np.ndarray, list[Wave]]:
    """The energies, without the offset, and the states."""
    # Their bounds are near the rounding, so they need more than a run does.
    resolution = replace(resolution, degree=resolution.degree + 6)
    elements = Elements(case, _breaks(case.potential), resolution)
    return elements.spectrum[0][: case.levels], [elements.state(n) for n in range(case.levels)]


def final_packet(case: Case) -> Packet:
    return _packets(case, COARSE)[-1]


def quadrature(breaks: np.ndarray, wavenumber: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights, on pieces of at most eight radians."""
    count = 2 + int(wavenumber * (breaks[-1] - breaks[0]) / 8)
    edges = np.union1d(breaks, np.linspace(breaks[0], breaks[-1], count))
    points, weights = _gauss_rule()
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


@cache
def _gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(18)


def _earlier_wave(case: Case, resolution: Resolution) -> Wave:
    """An earlier ring may have its seam elsewhere."""
    wave = solve(case.earlier, (), resolution).waves[-1]
    if not (shift := case.units.y(case.earlier.units.origin)):
        return wave
    left, right = case.ends

    def wrapped(y):
        return left + (y - left) % (right - left)

    breaks = np.union1d(wrapped(wave.breaks + shift), case.ends)
    return Wave(lambda y: wave.at(wrapped(y - shift)), breaks)


def _offset_phase(case: Case, s: float) -> complex:
    """In exact arithmetic, from the numbers that the user gave."""
    angle = Fraction(case.offset) * Fraction(case.units.time * s) / Fraction(case.units.action)
    return np.exp(-1j * float(angle % (2 * _PI)))


def _breaks(terms: Iterable[Term]) -> list[float]:
    return [y for term in terms for y in term.breaks]


def _pieces_of_time(case: Case, terms: Iterable[Term]) -> list[tuple[float, float]]:
    inner = [s for term in terms for s in term.time_breaks if 0 < s < case.duration]
    return list(pairwise(sorted({0.0, *inner, *case.times, case.duration})))


def _within(s: np.ndarray, start: float, end: float) -> np.ndarray:
    """So that data which jump at an end are read from this side."""
    return np.clip(s, start + 1e-15, end - 1e-15)


def _packets(case: Case, resolution: Resolution) -> list[Packet]:
    quadratic, eps = case.quadratic, case.units.eps
    start = quadratic.start or _packets(case.earlier, resolution)[-1]
    log_height = start.log_height
    if case.normalize:
        log_height = np.log(start.curvature.imag / (np.pi * eps)) / 4 + 1j * np.imag(log_height)

    def rates(s, state, *piece):
        centre, momentum, curvature = state[:3]
        stiffness, force = (
            term(0.0, _within(s, *piece)) for term in (quadratic.stiffness, quadratic.force)
        )
        return [
            momentum,
            force - stiffness * centre,
            -(curvature**2) - stiffness,
            -curvature / 2 - quadratic.decay,
            momentum**2 / 2 - stiffness * centre**2 / 2 + force * centre,
        ]

    momentum, action = start.momentum + quadratic.kick, start.action + quadratic.kick * start.centre
    states = {0.0: np.array([start.centre, momentum, start.curvature, log_height, action])}
    accuracy = {"rtol": resolution.ode_tolerance, "atol": resolution.ode_tolerance / 10}
    for piece in _pieces_of_time(case, (quadratic.stiffness, quadratic.force)):
        path = solve_ivp(rates, piece, states[piece[0]], "DOP853", args=piece, **accuracy)
        states[piece[1]] = path.y[:, -1]
    return [
        Packet(float(q.real), float(p.real), curvature, log_height, float(action.real))
        for q, p, curvature, log_height, action in map(states.get, (0, *case.times, case.duration))
    ]


def _gaussian(packet: Packet, eps: float) -> Wave:
    def at(y):
        z = y - packet.centre
        phase = packet.curvature * z**2 / 2 + packet.momentum * z + packet.action
        return np.exp(1j * phase / eps + packet.log_height)

    reach = 9 * np.sqrt(eps / packet.curvature.imag)
    wavenumber = (abs(packet.momentum) + abs(packet.curvature) * reach) / eps
    return Wave(
        at,
        packet.centre + reach * np.linspace(-1, 1, 25),
        wavenumber,
        normal_wavenumbers(packet, eps),
    )


def normal_wavenumbers(packet: Packet, eps: float) -> tuple[float, float]:
    return packet.momentum / eps, abs(packet.curvature) / np.sqrt(2 * eps * packet.curvature.imag)


class Elements:
    """A vector holds a wave's values at the nodes, times the roots of their weights."""

    def __init__(self, case: Case, breaks: Sequence[float], resolution: Resolution) -> None:
        self.case, self.resolution, degree = case, resolution, resolution.degree
        self.edges = _edges(case, breaks)
        self.halves = np.diff(self.edges)[:, None] / 2
        highest = legendre.Legendre.basis(degree)
        inner = highest.deriv().roots().real
        inner -= highest.deriv()(inner) / highest.deriv(2)(inner)
        points = np.array([-1, *inner, 1])
        self.weights = self.halves * 2 / (degree * (degree + 1) * highest(points) ** 2)
        self.to_legendre = inv(legendre.legvander(points, degree))
        self.slopes = legendre.legvander(points, degree - 1) @ legendre.legder(self.to_legendre)
        # Each element reads the data from its own side of a jump.
        self.y = self.edges[:-1, None] + self.halves + (self.halves - 1e-14) * points
        count = degree * self.halves.size
        self.index = degree * np.arange(self.halves.size)[:, None] + np.arange(degree + 1)
        self.index %= count  # between walls, the node 0 stands for both and is left out
        self.free = slice(0 if case.is_ring else 1, count)
        self.masses = np.bincount(self.index.ravel(), self.weights.ravel())
        self.roots = np.sqrt(self.masses[self.free])

    def at_nodes(self, samples: np.ndarray) -> np.ndarray:
        """From samples as `[..., element, point]`. Where two elements meet, it is their mean."""
        weighted = samples * self.weights
        sums = weighted[..., :-1].copy()
        sums[..., 0] += np.roll(weighted[..., -1], 1, axis=-1)
        return (sums.reshape(*sums.shape[:-2], -1) / self.masses)[..., self.free]

    def _by_element(self, vectors: np.ndarray) -> np.ndarray:
        values = np.zeros((*vectors.shape[:-1], self.masses.size), vectors.dtype)
        values[..., self.free] = vectors / self.roots
        return values[..., self.index]

    def wave(self, vector: np.ndarray) -> Wave:
        coefficients = self._by_element(vector) @ self.to_legendre.T

        def at(y):
            element = np.searchsorted(self.edges[1:-1], y)
            local = (y - self.edges[element]) / self.halves[element, 0] - 1
            return legendre.legval(local, coefficients.T[:, element], tensor=False)

        return Wave(at, self.edges)

    @cached_property
    def potential(self) -> np.ndarray:
        """Its real part at the start."""
        return self.at_nodes(sum(term(self.y) for term in self.case.potential).real)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse and Rayleigh's quotient keep the low levels clear of the high ones' rounding."""
        stiffness = self.case.units.eps**2 / 2 * self.weights / self.halves**2
        kinetic = np.zeros((self.masses.size,) * 2)
        for index, weights in zip(self.index, stiffness, strict=True):
            kinetic[np.ix_(index, index)] += (self.slopes.T * weights) @ self.slopes
        matrix = kinetic[self.free, self.free] / np.outer(self.roots, self.roots)
        matrix += np.diag(self.potential - self.potential.min() + 1)
        vectors = np.ascontiguousarray(eigh(inv(matrix), driver="evd")[1].T[::-1])
        slopes = self._by_element(vectors) @ self.slopes.T
        return np.sum(stiffness * slopes**2, axis=(1, 2)) + vectors**2 @ self.potential, vectors

    def state(self, n: int) -> Wave:
        vector = self.spectrum[1][n]
        sizes = abs(vector / self.roots)
        first = np.argmax(sizes > self.resolution.lobe * sizes.max())
        return self.wave(vector * np.sign(vector[first]))


def _edges(case: Case, breaks: Sequence[float]) -> np.ndarray:
    left, right = case.ends
    cuts, widest = [left], _WIDEST_ELEMENT * min(1, np.sqrt(case.units.eps / 0.5))
    for y in sorted(breaks):
        if cuts[-1] + 1e-6 < y < right - 1e-6:
            cuts.append(y)
    parts = [
        np.linspace(start, end, 2 + int((end - start) / widest))[:-1]
        for start, end in pairwise([*cuts, right])
    ]
    return np.concatenate([*parts, [right]])


def _on_elements(
    case: Case,
    rates: Sequence[float],
    resolution: Resolution,
    names: dict[str, Callable],
) -> tuple[list[Wave], np.ndarray, Callable[[int], Wave]]:
    (left, right), widths, eps = case.ends, case.absorber or (0, 0), case.units.eps
    data = [*case.potential, *filter(None, [case.source])]
    breaks = [*_breaks([*data, case.initial]), left + widths[0], right - widths[1]]
    elements = Elements(case, breaks, resolution)
    y, (energies, vectors) = elements.y, elements.spectrum
    start = sample(case.initial, y, 0.0, names | {"states": elements.state}) + 0j
    if case.phase is not None:
        start *= np.exp(1j * case.phase(y) / eps)
    vector = elements.roots * elements.at_nodes(start)
    vector /= np.linalg.norm(vector) if case.normalize else 1
    layers = np.zeros((2, vector.size))
    for side, distance in enumerate((y - left, right - y)):
        if widths[side]:
            depth = np.maximum(1 - distance / widths[side], 0)
            layers[side] = rates[side] * elements.at_nodes(depth**_ABSORBER_POWER)

    def drift(vector, duration):
        modes = (vectors @ vector.view(float).reshape(-1, 2)).view(complex).ravel()
        modes *= np.exp(-1j * energies * duration / eps)
        return (vectors.T @ modes.view(float).reshape(-1, 2)).view(complex).ravel()

    is_steady = not (case.absorber or case.source) and not any(
        term.is_driven or np.iscomplexobj(term(y)) for term in case.potential
    )
    saved, absorbed = {0.0: vector}, np.zeros(2)
    for first, last in _pieces_of_time(case, data):
        if is_steady:
            saved[last] = drift(saved[first], last - first)
            continue
        steps = max(resolution.least_steps, int(resolution.steps * (last - first)))
        drifts = np.append(np.tile(_DRIFTS, steps), 0) * (last - first) / steps
        kicks = np.append(np.tile(_KICKS[:-1], steps), _KICKS[-1]) * (last - first) / steps
        kicks[6:-1:6] *= 2  # the last kick of a step is also the first of the next
        s = (first + np.cumsum(drifts) - drifts)[:, None, None]
        s = _within(s, first, last)
        potential = elements.at_nodes(sum(term(y, s) for term in case.potential) + 0 * s)
        exponents = -1j * (potential - elements.potential) / eps - layers.sum(axis=0)
        exponents *= kicks[:, None] / 2
        # Half of a kick maps v to factor v + push.
        factors, pushes = np.exp(exponents), np.zeros(kicks.size)
        if case.source is not None:
            safe = np.where(exponents == 0, 1e-100, exponents)
            pushes = elements.roots * elements.at_nodes(case.source(y, s) + 0 * s)
            pushes *= kicks[:, None] / 2 * np.expm1(safe) / safe
        vector = saved[first]
        for kick, factor, push, duration in zip(kicks, factors, pushes, drifts, strict=True):
            middle = factor * vector + push
            after = factor * middle + push
            if case.absorber:
                simpson = abs(vector) ** 2 + 4 * abs(middle) ** 2 + abs(after) ** 2
                absorbed += kick / 3 * (layers @ simpson)
            vector = drift(after, duration)
        saved[last] = vector
    waves = [elements.wave(saved[s]) for s in (0.0, *case.times, case.duration)]
    return waves, absorbed, elements.state
