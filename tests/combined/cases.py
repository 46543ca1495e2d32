"""The drawing of a case from its seed.

Each aspect has a random stream of its own, so a new aspect leaves the others of a seed as they are.
"""

from dataclasses import replace
from random import Random
from typing import Any

import numpy as np

from combined import terms
from combined.model import (
    EARLIER,
    HALF_LENGTH,
    INITIAL,
    Case,
    Packet,
    Quadratic,
    Table,
    Term,
    Units,
)
from combined.reference import final_packet, normal_wavenumbers
from combined.terms import TURN, number, place, power_of_ten

# A run that needs more than this stops, and is not assured. That keeps every case cheap.
_LIMITS = {"max_steps": 3000, "max_unknowns": 1500}
OWN_DATA_FROM = 1_000_000  # From this seed on, cases have named tables, arrays and `initial`.


def draw(seed: int) -> Case:
    def stream(aspect: str) -> Random:
        return Random(f"{seed} {aspect}")

    family = stream("family").random()
    if family < 0.25:
        units = _units(stream("units"), power_of_ten(stream("eps"), -8, -2))
        case = _narrow_packet(seed, stream("packet"), units, may_follow=True)
        case = _with_packet_outputs(case, stream("outputs"))
    elif family < 0.3:
        case = _anharmonic_packet(seed, stream("packet"), _units(stream("units"), 0.1))
        case = _with_outputs(case, stream("outputs"))
    else:
        units = _units(stream("units"), stream("eps").choice([1.0, 1.0, 0.5, 0.3]))
        case = _equation(seed, stream("equation"), units)
        case = _with_start(case, stream("start"))
        case = _with_outputs(replace(case, method=_method(stream("method"))), stream("outputs"))
        case = _with_breakpoints(case, stream("breakpoints"))
    case = replace(case, is_stored=stream("storage").random() < 0.3)
    case = _with_times(_with_offset(case, stream("offset")), stream("times"))
    case = _with_spectra(_with_momenta(case, stream("momenta")), stream("spectra"))
    return _with_own_data(case, stream("own data")) if seed >= OWN_DATA_FROM else case


def to_tolerance(case: Case) -> Case:
    """As the default solves it. The limits alone would select splines, so "auto" is named."""
    tolerance = case.method.get("tolerance") or power_of_ten(Random(f"{case.seed} default"), -5, -2)
    return replace(case, method={"tolerance": tolerance, "basis": "auto", **_LIMITS})


def _with_own_data(case: Case, rng: Random) -> Case:
    """A Gaussian's reference allows no other potential, and nor does one that is no text."""
    if case.quadratic is not None:
        return case
    knots, count, seed = np.arange(-6.0, 7), rng.randint(2, 7), rng.randrange(1000)
    values = np.cos(TURN * knots + number(rng, 0, 6))
    table = Table(knots, values, rng.choice(["linear", "cubic"]))
    entries = np.random.RandomState(seed).standard_normal(count)

    def term(duration: float | None) -> Term:
        array = rng.choice(["c", f"random({count}, {seed})"])
        return terms.times_table(terms.array_read(rng, entries, array, duration), "curve", table)

    is_text = all(own.traced is None and own.table is None for own in case.potential)
    return replace(
        case,
        potential=case.potential + (term(rng.choice([case.duration, None])),) * is_text,
        observables={**case.observables, "own": term(None)},
        overlaps={**case.overlaps, "auto": INITIAL},
        arrays={"c": entries},
        tables={"curve": table},
    )


def _with_momenta(case: Case, rng: Random) -> Case:
    centre, width = 0.0, 2.0
    if case.quadratic is not None:
        centre, width = normal_wavenumbers(final_packet(case), case.units.eps)
    low, high = sorted(centre + width * rng.uniform(-2, 2) for _ in range(2))
    regions = {"band": (low, high), "open": rng.choice([(-np.inf, low), (high, np.inf)])}
    return replace(case, momentum_regions=regions)


def _with_spectra(case: Case, rng: Random) -> Case:
    """They need equally spaced times, each of which costs a comparison."""
    if rng.random() > 0.15:
        return case
    times = tuple(np.linspace(0, case.duration, 16)[1:-1].tolist())
    return replace(case, times=times, spectra=(*case.observables, *case.overlaps))


def _units(rng: Random, eps: float) -> Units:
    length, time = rng.choice(
        [(1.0, 1.0), (1.0, 1.0), (1e-9, 1e-14), (5.29e-11, 2.42e-17), (3e-6, 2e-3), (40.0, 900.0)]
    )
    origin = length * rng.choice([0, 0, 0, HALF_LENGTH, -power_of_ten(rng, 1, 4)])
    if rng.random() < 0.1:
        origin = length * power_of_ten(rng, 4, 9)
    hbar = 1.054571817e-34 if length < 1 else 1.0
    return Units(rng.choice(["eps", "alpha", "hbar"]), eps, length, time, origin, hbar)


def _style(rng: Random) -> Any:
    return rng.choice(["text", "text", "parameters", "function", "partial"])


def _equation(seed: int, rng: Random, units: Units) -> Case:
    boundary, duration = rng.choice([None, "walls", "periodic"]), number(rng, 0.2, 1.2)
    is_ring = boundary == "periodic"
    potential = [terms.well(rng, is_ring)]
    if rng.random() < 0.1:
        potential = [terms.bare_table(rng, potential[0], units, 0.5, is_real=True)]
    else:
        for chance, term in (
            (0.45, terms.feature(rng)),
            (0.25, terms.library_call(rng)),
            (0.15, terms.called_table(rng)),
            (0.35, terms.drive(rng, duration, is_ring)),
            (0.15, terms.loss(rng)),
        ):
            potential += [term] * (rng.random() < chance)
    widths = rng.choice([(2.0, 2.0), (3.0, 1.5), (0.0, 2.5)])
    return Case(
        seed,
        units,
        duration,
        tuple(potential),
        terms.wave_packet(rng, is_ring),
        method={},
        source=terms.source(rng, duration) if rng.random() < 0.15 else None,
        boundary=boundary,
        absorber=widths if rng.random() < 0.25 else None,
        style=_style(rng),
    )


def _with_start(case: Case, rng: Random) -> Case:
    kind = rng.choices(["packet", "eigenstates", "table", "earlier"], [4, 3, 1, 2])[0]
    if kind == "earlier" or rng.random() < 0.08:
        seam = case.units.length * rng.choice([0, 0, 0, 0, HALF_LENGTH * case.is_ring])
        earlier = Case(
            case.seed,
            replace(case.units, origin=case.units.origin + seam),
            number(rng, 0.1, 0.4),
            (terms.well(rng, case.is_ring),),
            terms.wave_packet(rng, case.is_ring),
            rng.choice([{"tolerance": 1e-6}, {"tolerance": 1e-5}, _uniform_method(rng)]),
            boundary=case.boundary,
        )
        case = replace(case, earlier=earlier)
    if kind == "packet":
        size = rng.choice([1, 1, 1, 0.05, 10])
        case = replace(case, initial=Term(f"{size} * {case.initial}"))
    elif kind == "table":
        is_real = rng.random() < 0.4
        term = Term(f"exp(3 * (cos({TURN} * y) - 1)) - exp(-6)") if is_real else case.initial
        case = replace(case, initial=terms.bare_table(rng, term, case.units, 0.25, is_real))
    else:
        case = replace(case, initial=EARLIER if kind == "earlier" else terms.of_eigenstates(rng))
    if case.units.form != "alpha" and rng.random() < 0.35:
        phase = Term(f"{number(rng, -1.5, 1.5)} * {f'sin({TURN} * y)' if case.is_ring else 'y'}")
        case = replace(case, phase=phase)
    return replace(case, normalize=rng.random() < 0.5)


def _uniform_method(rng: Random) -> dict[str, Any]:
    order = rng.choice([2, 4, 6, 8])
    return {
        "order": order,
        "degree": rng.choice([1, 2, 3, 3, 4, 5, 5]),
        "cells": rng.choice([40, 75, 128, 200]),
        "steps": rng.choice([50, 131, 300] if order == 2 else [5, 20, 43, 96]),
        "energy_shift": rng.choice([0, "auto"]),
        "estimate": "bound",
    }


def _method(rng: Random) -> dict[str, Any]:
    tolerance = {"tolerance": power_of_ten(rng, -5, -2), **_LIMITS}
    return rng.choices(
        [
            tolerance,
            tolerance | {"order": rng.choice([4, 6, 8]), "degree": rng.choice([3, 4])},
            tolerance | {"tolerance": power_of_ten(rng, -2.5, -1.5), "estimate": "all"},
            _uniform_method(rng),
            {"tol_space": 0.03, "tol_time": 0.003, "estimate": "all", **_LIMITS, "max_steps": 400},
        ],
        [9, 2, 1, 8, 0.5],
    )[0]


def _with_breakpoints(case: Case, rng: Random) -> Case:
    """Some users declare where their data are rough, and some declare places for no reason."""
    if rng.random() > 0.25:
        return case
    places = [y for term in case.potential for y in term.breaks[:3] if abs(y) < 4]
    moments = [s for term in case.potential for s in term.time_breaks[:3] if s > 0]
    return replace(
        case,
        breakpoints=(*places, number(rng, -3, 3)),
        time_breakpoints=(*moments, case.duration * number(rng, 0.1, 0.9)),
    )


def _with_outputs(case: Case, rng: Random) -> Case:
    left = place(rng, -4, 1)
    regions = {"inner": (left, left + place(rng, 0.1, 4)), "outer": (place(rng, 0, 4), 7.0)}
    overlaps = {"probe": terms.probe(rng, 0.0, 1.0, number(rng, -3, 3), 600)}
    if rng.random() < 0.3:
        overlaps["state"] = terms.of_eigenstates(rng)
    if case.earlier is not None:
        overlaps["earlier"] = EARLIER
    return replace(
        case,
        regions=regions,
        observables={name: terms.observable(rng, 0.0, 1.0, 600) for name in ("first", "second")},
        overlaps=overlaps,
        levels=rng.randint(1, 6) if rng.random() < (0.6 if "state" in overlaps else 0.1) else 0,
    )


def _anharmonic_packet(seed: int, rng: Random, units: Units) -> Case:
    """Narrow enough for a moving window, and wide enough for the reference's elements."""
    duration = number(rng, 0.15, 0.35)
    extra = rng.choice([terms.drive(rng, duration, True), terms.loss(rng), terms.well(rng, True)])
    tolerance = {"tolerance": power_of_ten(rng, -4, -2), **_LIMITS}
    return Case(
        seed,
        units,
        duration,
        (terms.well(rng, True), extra),
        Term(f"exp(-{number(rng, 5, 8)} * (y - {place(rng, -0.4, 0.4)})**2) * (1 + 0.5j * y)"),
        rng.choice([tolerance, _uniform_method(rng)]) | {"frame": "moving"},
        phase=Term(f"{number(rng, -0.8, 0.8)} * y"),
        boundary=rng.choice([None, "periodic"]),
        normalize=rng.random() < 0.5,
        style=_style(rng),
    )


def _narrow_packet(seed: int, rng: Random, units: Units, *, may_follow: bool) -> Case:
    """A Gaussian in a quadratic potential. It stays far from the ends."""
    eps, duration = units.eps, number(rng, 0.3, 1.2)
    steady, setup = rng.choice([1.0, 2.3, 0.0, -0.3]), terms.signal(rng, duration)
    stiffness, force = Term(f"{steady}"), Term(f"{number(rng, -0.3, 0.3)}")
    if (driven := rng.random()) < 0.2:
        stiffness = replace(setup, text=f"({steady} + 0.2 * {setup})")
    elif driven < 0.4:
        force = replace(setup, text=f"(0.3 * {setup})")
    decay = rng.choice([0, 0, 0, 0.5])
    potential = [Term(f"{stiffness} * y**2 / 2"), Term(f"-{force} * y")]
    potential += [Term(f"-{decay * eps}j")] * bool(decay)
    centre, narrowness, kick = number(rng, -0.7, 0.7), number(rng, 0.7, 2), number(rng, -0.8, 0.8)
    if rng.random() < 0.15:
        centre = kick = 0.0  # round numbers take paths of their own
    if eps < 1e-3 and rng.random() < 0.25:
        narrowness *= 10  # it will outgrow its first window
    height = float((narrowness / (np.pi * eps)) ** 0.25)
    start = Packet(centre, 0.0, 1j * narrowness, np.log(height))
    initial, earlier = Term(f"{height} * exp(-{narrowness / 2} * (y - {centre})**2 / {eps})"), None
    if (origin := rng.random()) < 0.25 and may_follow and units.form != "alpha":
        earlier = _narrow_packet(seed, rng, units, may_follow=False)
        earlier = replace(earlier, method={"tolerance": 1e-4, **_LIMITS})
        initial, start, kick = EARLIER, None, kick / 4
    elif origin > 0.7 and steady > 0 and driven >= 0.4:
        frequency = np.sqrt(steady)
        lowest = float(force.text) / steady
        start = Packet(lowest, 0.0, 1j * frequency, np.log(frequency / (np.pi * eps)) / 4)
        initial = Term("eigenstate(0)")
    tolerance = {"tolerance": power_of_ten(rng, -4, -2), **_LIMITS}
    uniform = {"frame": "moving", "degree": 5, "cells": 96, "steps": 64, "estimate": "bound"}
    return Case(
        seed,
        units,
        duration,
        tuple(potential),
        initial,
        rng.choice([tolerance, tolerance, uniform | {"order": rng.choice([2, 4, 6])}]),
        phase=Term(f"{kick} * y"),
        boundary=rng.choice([None, None, "periodic"]),
        absorber=(0.5, 0.5) if rng.random() < 0.1 else None,
        normalize=rng.random() < 0.3,
        # A window cannot pass a breakpoint, so the run goes on in the fixed frame.
        breakpoints=(centre + np.copysign(16 * eps**0.5, kick),) * (eps > 1e-3 and seed % 2),
        style=_style(rng),
        earlier=earlier,
        quadratic=Quadratic(stiffness, force, decay, start, kick),
    )


def _with_packet_outputs(case: Case, rng: Random) -> Case:
    """They lie where the packet ends, so that their values are not trivial."""
    packet, eps = final_packet(case), case.units.eps
    centre, width = round(packet.centre, 6), float(f"{np.sqrt(eps / packet.curvature.imag):.2g}")
    fastest, overlaps = min(1 / eps, 1000 / width), {}
    if eps >= 1e-6:  # below that, the carrier of an overlap takes too many points
        overlaps["probe"] = terms.probe(rng, centre, width, round(packet.momentum / eps), fastest)
        if case.earlier is not None:
            overlaps["earlier"] = EARLIER
    edge = centre + width * number(rng, -1, 1)
    return replace(
        case,
        regions={"ahead": (edge, HALF_LENGTH), "around": (4.0, edge + 2 * HALF_LENGTH)},
        observables={"first": terms.observable(rng, centre, width, fastest)},
        overlaps=overlaps,
    )


def _with_offset(case: Case, rng: Random) -> Case:
    """The reference takes an offset for a phase, which it is not beside a source."""
    if case.source is not None or case.potential[0].table is not None or rng.random() > 0.25:
        return case
    offset = rng.choice([-1, 1]) * power_of_ten(rng, 2, 11) * case.units.eps * case.units.energy
    return replace(case, offset=offset, method={**case.method, "energy_shift": "auto"})


def _with_times(case: Case, rng: Random) -> Case:
    fractions = [rng.random() for _ in range(rng.choice([0, 1, 2]))]
    fractions += rng.choice([[], [], [0.5], [1e-4], [1 - 1e-5]])
    return replace(case, times=tuple(sorted({round(case.duration * f, 7) for f in fractions})))
