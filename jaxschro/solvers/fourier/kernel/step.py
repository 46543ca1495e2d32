"""One step of a splitting with its residual, for many rows, on the host or compiled.

Let `v(τ)` be the result of a step of length `τ`, and let `I` interpolate. Then the residual is

    ρ = [v_τ + i (α κ² v + I(g v))] + i [g v - I(g v)].

The first part lies on the grid, and is the error in time. The second is what the grid aliases. The
derivative `v_τ` is carried through the stages beside `v`; the two are a *pair*, as in
`matrices.py`. Waves are values on the grid, as `(surfaces, rows, places)`.
"""

from operator import add
from typing import Any, NamedTuple

import numpy as np

from jaxschro.backend.arrays import add_at, namespace, widen
from jaxschro.backend.loops import for_loop
from jaxschro.backend.structs import static, struct
from jaxschro.formulas.features.survey import PIECES_IN_A_WIDTH
from jaxschro.shapes import Array
from jaxschro.solvers.fourier.kernel.equation import GridEquation
from jaxschro.solvers.fourier.kernel.matrices import exponential, exponential_of_two, times, turning
from jaxschro.solvers.fourier.kernel.splittings import Splitting
from jaxschro.space.fourier.grid import MISFIT_MARGIN, FourierGrid, outer
from jaxschro.space.fourier.line import Multiplier, squares

# A wave whose wavenumbers lie in a band has no part narrower than about this over the band's width.
_PACKET_WIDTHS = 12.0
# No splitting errs by more than this times the potential's spread, the time and the norm.
_WORST_EFFECT = 3.0
# A loss is strong if it leaves less than exp(-2) of a wave in one step. The sample at the step's
# end still speaks for such places if they keep a hundredth of their mass, as under a steady inflow.
_STRONG, _SEEN_DECAY = 2.0, 100.0
_SLOWER, _SLOWER_TRIES = 0.88, 4  # of the fastest part, which may serve in its place
FAINT = 0.005  # of a run's error: a part of the wave with a smaller norm need not be followed


@struct
class Scheme:
    splitting: Splitting = static()
    grid: FourierGrid
    equation: GridEquation


class Stride(NamedTuple):
    """The step that each row is to take. Each field is `(rows, 1)`."""

    t: Array
    k: Array
    earliest: Array  # The data are read between these times, since they may jump beyond.
    latest: Array
    error: Array  # the size of the run's whole error: its tolerance, or its bound so far


class StepFactors(NamedTuple):
    """What steps of one length share. Of two stages that mirror each other, only one is here."""

    drifts: tuple[Multiplier, ...]  # for each axis, as (stages, rows, modes along it)
    kicks: Array | None  # (stages, surfaces, surfaces, rows, places), for a static potential


class Measures(NamedTuple):
    """What is measured at the end of a step. Each field has a last axis of rows."""

    in_time: Any  # the norm of that part of the residual
    in_space: Any
    worst_place: Any  # the index at which the part in space is largest
    crowding: Any  # with several axes: for each, how much of `g v` lies at its top wavenumbers
    norm: Any
    stiffness: Any  # ‖α κ² v‖ + ‖g v‖, at whose size the phases are rounded
    near_walls: Any  # the mass there
    longest: Any  # see `crossing`, and `_Passed.vanished`
    unfollowed: Any
    absorbed: Any  # (sides, surfaces, rows): the mass that each layer took in the step
    miscounted: Any  # the errors of their rates, in time and in space along a first axis
    at_edges: Any  # see `_at_edges`


def factors_for(scheme: Scheme, k: Array) -> StepFactors:
    splitting, grid, equation = scheme.splitting, scheme.grid, scheme.equation
    drifts, kicks = (
        widen(np.array(weights[: (len(weights) + 1) // 2]), 3)
        for weights in (splitting.drifts, _kick_weights(scheme))
    )
    free = tuple(
        line.multiplier(turning(drifts * (k * kinetic) * line.wavenumbers**2))
        for line, kinetic in zip(grid.lines, equation.kinetic, strict=True)
    )
    if equation.fixed is None:
        return StepFactors(free, None)
    return StepFactors(free, _kicks_of(equation, kicks * k * equation.g(k)[:, :, :, None])[0])


def advanced(scheme: Scheme, waves: Array, stride: Stride) -> list[Array]:
    """The waves after a step that measures nothing."""
    return [_stages(scheme, waves[None], stride, factors_for(scheme, stride.k)).pair[0]]


def measured(
    scheme: Scheme, waves: Array, stride: Stride, factors: StepFactors | None = None
) -> list[Array]:
    """The waves after a step, and then its `Measures`."""
    xp, grid, equation = namespace(waves), scheme.grid, scheme.equation
    pair = xp.stack([waves, xp.zeros_like(waves)])
    factors = factors or factors_for(scheme, stride.k)
    (v, rate), taken, g, spread, vanished = _stages(scheme, pair, stride, factors)
    pushed = times(g, v)
    spectra = grid.spectrum_of(xp.stack([v, pushed, rate]))
    kinetic = grid.total(grid.kinetic(equation.kinetic), spectra[0])
    end = xp.clip(stride.t + stride.k, stride.earliest, stride.latest)
    beside = [_beside(scheme, spectra[:2], end, n) for n in range(1, grid.grids)]
    amplitudes = grid.to_amplitudes(spectra[0])
    power = squares(amplitudes).sum(axis=0)
    absorbed = miscounted = at_edges = xp.zeros((0, len(stride.k)))
    if equation.layers is not None:
        on_grid, off_grid = _absorption(scheme, 0, squares(v)), [b.absorption for b in beside]
        misfit = MISFIT_MARGIN * xp.abs(on_grid - xp.stack(off_grid)).max(axis=0)
        absorbed, at_edges = taken[0], _at_edges(scheme, amplitudes)
        miscounted = xp.stack([xp.abs(taken[1] - on_grid), misfit])
    crowding = xp.zeros((1, len(stride.k)))
    if len(grid.lines) > 1:
        crowding = grid.crowding(squares(grid.to_amplitudes(spectra[1])).sum(axis=0))
    in_time = _norm(spectra[2] + 1j * (kinetic + spectra[1]))
    in_space = MISFIT_MARGIN * xp.sqrt(xp.stack([b.aliased for b in beside]).max(axis=0))
    k = stride.k[:, 0]
    error = xp.maximum(stride.error[:, 0], k * (in_time + in_space))
    longest, unfollowed = crossing(scheme, power, k, error, spread)
    longest = xp.where(vanished > FAINT * error / 2, xp.minimum(longest, k / 2), longest)
    measures = Measures(
        in_time=in_time,
        in_space=in_space,
        worst_place=beside[0].worst_place,
        crowding=crowding,
        norm=xp.sqrt(power.sum(axis=-1)),
        stiffness=_norm(kinetic) + _norm(spectra[1]),
        near_walls=_norm(v * equation.near_walls) ** 2 / grid.size,
        longest=longest,
        unfollowed=unfollowed + 2 * vanished,
        absorbed=absorbed,
        miscounted=miscounted,
        at_edges=at_edges,
    )
    return [v, *measures]


def crossing(
    scheme: Scheme, power: Array, k: Array, error: Array, spread: Array
) -> tuple[Array, Array]:
    """Samples see the wave cross a feature only if a step carries it across one at most.

    Returns the longest such step for all but a faint part, and what the parts that are faster than
    the step `k` allows may add to the error of the whole run. `power` holds the squares of the
    amplitudes, and `spread` is that of the potential.
    """
    xp, grid, equation, faint = namespace(power), scheme.grid, scheme.equation, FAINT * error
    is_filled, parts = power > faint[:, None] ** 2 / grid.size, []
    for axis, line in enumerate(grid.lines):
        wavenumbers, is_met = xp.abs(line.wavenumbers), grid.marginal(axis, is_filled) > 0
        highest = (wavenumbers * is_met).max(axis=-1, keepdims=True)
        band = highest - xp.where(is_met, wavenumbers, highest).min(axis=-1, keepdims=True)
        # A wide packet meets a narrow feature for as long as it takes to pass.
        width = xp.maximum(equation.width[axis], _PACKET_WIDTHS / (band + _PACKET_WIDTHS))
        width = width * (scheme.splitting.reach / PIECES_IN_A_WIDTH)
        parts.append(2 * equation.kinetic[axis] * wavenumbers / width)
    crossings = parts[0] if len(parts) == 1 else xp.sqrt(outer(add, [part**2 for part in parts]))

    def beyond(pace: Array) -> Array:
        return xp.sqrt((power * (crossings > pace[:, None])).sum(axis=-1))

    pace, fast = (crossings * is_filled).max(axis=-1), beyond(1 / k)
    if len(parts) > 1:  # In a box, many modes that are filled may still be faint together.
        for _ in range(_SLOWER_TRIES):
            pace = xp.where(beyond(_SLOWER * pace) < faint / 2, _SLOWER * pace, pace)
    at_worst = _WORST_EFFECT * spread * equation.duration[:, 0] * xp.sqrt(power.sum(axis=-1))
    longest = xp.where(at_worst <= faint, np.inf, 1 / pace)
    return longest, xp.minimum(2 * (fast + faint), at_worst)


class _Beside(NamedTuple):
    """What one shifted grid shows."""

    aliased: Array  # the squared norm of `g v - I(g v)`
    worst_place: Array
    absorption: Any


def _beside(scheme: Scheme, spectra: Array, t: Array, grid: int) -> _Beside:
    """`spectra` are those of `v` and of `g v`."""
    v, interpolated = scheme.grid.shifted(spectra, grid)
    aliased = squares(times(scheme.equation.g(t, grid)[0], v) - interpolated).sum(axis=0)
    absorption = None if scheme.equation.layers is None else _absorption(scheme, grid, squares(v))
    return _Beside(aliased.mean(axis=-1), aliased.argmax(axis=-1), absorption)


def _at_edges(scheme: Scheme, amplitudes: Array) -> Array:
    """`v`, and minus its curvature across the edge, where the layers begin.

    They are `(2, 2 sides, modes along the edge, surfaces, rows)`, with one axis after the other.
    """
    xp, grid, layers, parts = namespace(amplitudes), scheme.grid, scheme.equation.layers, []
    assert layers is not None
    for axis, modes in enumerate(layers.at_edges):
        both = xp.stack([modes, modes * grid.lines[axis].wavenumbers ** 2])
        values = xp.einsum("srbma,dwrm->dwbasr", grid.around(axis, amplitudes), both)
        parts.append(values.reshape(2, 2, -1, *amplitudes.shape[:2]))
    return xp.concatenate(parts, axis=2)


def spread_of(g: Array) -> Array:
    """For each row, at least the norm of the difference between `g` at any two places."""
    xp = namespace(g)
    spread = xp.ptp(g.real, axis=-1) + (xp.ptp(g.imag, axis=-1) if g.dtype.kind == "c" else 0)
    return len(g) * spread.reshape(-1, spread.shape[-1]).max(axis=0)


class _Passed(NamedTuple):
    pair: Array
    taken: Array  # a pair of `Measures.absorbed`
    g: Array  # at the end
    spread: Array
    vanished: Array  # the norm of what a strong loss has removed before any sample could see it


def _stages(scheme: Scheme, pair: Array, stride: Stride, factors: StepFactors) -> _Passed:
    xp, grid, equation, k = namespace(pair), scheme.grid, scheme.equation, stride.k
    has_rate, last = len(pair) > 1, len(scheme.splitting.drifts)
    drifts, kicks = xp.asarray(scheme.splitting.drifts), xp.asarray(_kick_weights(scheme))
    delays = widen(scheme.splitting.times, 3) * k
    t = xp.clip(stride.t + delays, stride.earliest, stride.latest)
    g = equation.g(t, with_rate=has_rate)
    if factors.kicks is not None:
        exponentials, generator, at_end = factors.kicks[None], -1j * g[0], g[0]
        of_kick = xp.asarray(_first_of_twins(last + 1))
    else:
        angles = xp.stack([k * g[0], g[0] + delays * g[1]]) if has_rate else k * g
        exponentials = _kicks_of(equation, widen(kicks, 3) * angles)
        of_kick, at_end = xp.asarray(np.arange(last + 1)), g[0, :, :, -1]
    of_drift = xp.asarray(_first_of_twins(last))
    free = grid.kinetic(-1j * equation.kinetic)
    if has_rate and equation.is_lossy:
        losses = xp.stack([-g[0, j, j].imag for j in range(len(g[0]))])
        is_strong = k * (losses if equation.fixed is not None else losses.max(axis=1)) > _STRONG

    def kicked(stage: Array, pair: Array) -> Array:
        after = times(exponentials[0, of_kick[stage]], pair)
        if not has_rate:
            return after
        if factors.kicks is None:
            return add_at(after, 1, times(exponentials[1, stage], pair[0]))
        return add_at(after, 1, times(generator, kicks[stage] * after[0]))

    def kick(stage: Array, pair: Array, taken: Array) -> tuple[Array, Array]:
        """With layers it comes in two halves, so that Simpson's rule gives what they take."""
        if equation.layers is None:
            return kicked(stage, pair), taken
        middle = kicked(stage, pair)
        after = kicked(stage, middle)
        if has_rate:
            first, second, third = ((both[0].conj() * both).real for both in (pair, middle, after))
            rate, slope = _absorption(scheme, 0, first + 4 * second + third)
            taken = taken + kicks[stage] / 3 * xp.stack([k.T * rate, rate + 2 * k.T * slope])
        return after, taken

    def doomed(pair: Array) -> Array:
        """The mass at places where the loss is strong."""
        if not (has_rate and equation.is_lossy):
            return xp.zeros(len(k))
        return (is_strong * squares(pair[0])).mean(axis=-1).sum(axis=0)

    def turn(stage: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pair, taken, most_doomed = state
        pair, taken = kick(stage, pair, taken)
        multipliers = [part.at(of_drift[stage]) for part in factors.drifts]
        spectra = grid.product(multipliers, grid.spectrum_of(pair, is_spare=True))
        if has_rate:
            spectra = add_at(spectra, 1, grid.total(free, drifts[stage] * spectra[0]))
        pair = grid.values_of(spectra, is_spare=True)
        return pair, taken, xp.maximum(most_doomed, doomed(pair))

    state = pair, xp.zeros((2, 2 * len(grid.lines), *pair.shape[1:-1])), doomed(pair)
    pair, taken, most_doomed = for_loop(xp, last, turn, state)
    pair, taken = kick(xp.asarray(last), pair, taken)
    vanished = xp.sqrt(xp.maximum(most_doomed - _SEEN_DECAY * doomed(pair), 0))
    return _Passed(pair, taken, at_end, spread_of(g[0]), vanished)


def _first_of_twins(count: int) -> np.ndarray:
    """For each of so many stages, the earlier of itself and its mirror image."""
    stages = np.arange(count)
    return np.minimum(stages, stages[::-1])


def _kick_weights(scheme: Scheme) -> np.ndarray:
    return np.array(scheme.splitting.kicks) / (1 if scheme.equation.layers is None else 2)


def _kicks_of(equation: GridEquation, angles: Array) -> Array:
    """From a pair as `(surfaces, surfaces, stages, …)`, with the stages in front of the matrix."""
    xp = namespace(angles)
    if angles.shape[1] > 1:
        is_closed = angles.shape[1] == 2 and equation.has_equal_losses
        return xp.moveaxis((exponential_of_two if is_closed else exponential)(angles), 3, 1)
    factor = turning(angles[:1])
    both = factor if len(angles) == 1 else xp.concatenate([factor, -1j * angles[1:] * factor])
    return xp.moveaxis(both, 3, 1)


def _absorption(scheme: Scheme, grid: int, densities: Array) -> Array:
    """`2 ∫ rate density` for each layer, as `(…, sides, surfaces, rows)`."""
    xp, layers = namespace(densities), scheme.equation.layers
    assert layers is not None
    sums = [
        xp.einsum("wrn,...srn->...wsr", rates[grid], scheme.grid.marginal(axis, densities))
        for axis, rates in enumerate(layers.rates)
    ]
    return xp.concatenate(sums, axis=-3) * (2 / densities.shape[-1])


def _norm(spectra: Array) -> Array:
    """The norm of each row, over the surfaces and the last axis."""
    xp = namespace(spectra)
    return xp.sqrt(xp.vecdot(spectra, spectra).real.sum(axis=0))
