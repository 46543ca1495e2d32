"""The formulas from which cases are made. Each function draws one."""

from collections.abc import Callable
from dataclasses import replace
from random import Random

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from combined.model import HALF_LENGTH, Table, Term, Units
from jaxschro import Tabulated

TURN = np.pi / HALF_LENGTH  # the wavenumber of one turn around a ring


def number(rng: Random, low: float, high: float) -> float:
    return round(rng.uniform(low, high), 2)


def place(rng: Random, low: float, high: float) -> float:
    """On a lattice, since two breaks that nearly meet would spoil the reference's rounding."""
    return round(rng.uniform(low, high) * 20) / 20


def power_of_ten(rng: Random, low: float, high: float) -> float:
    return float(f"{10 ** rng.uniform(low, high):.2g}")


def around(centre: float, width: float) -> tuple[float, ...]:
    return tuple(centre + width * step for step in (-15, -6, -3, -1, 0, 1, 3, 6, 15))


def well(rng: Random, is_ring: bool) -> Term:
    depth, centre = number(rng, 0.5, 2), place(rng, -0.5, 0.5)
    if is_ring:
        return Term(f"-{depth} * cos({TURN} * (y - {centre})) + 0.3 * sin({2 * TURN} * y)")
    return Term(
        rng.choice(
            [
                f"{depth} * (y - {centre})**2 / 2",
                f"{depth} * (1 - exp(-0.25 * (y - {centre})))**2 * 2",
                f"{depth} * (y**2 - 2)**2 / 30 + 0.1 * y",
                f"-{3 * depth:.2f} / sqrt(1 + (y - {centre})**2)",
            ]
        )
    )


def feature(rng: Random) -> Term:
    height, centre, width = number(rng, -2, 3), place(rng, -2, 2), place(rng, 0.2, 0.8)
    edges, thin = (centre - width, centre + width), rng.choice([0.01, 0.05])
    return rng.choice(
        [
            Term(f"{height} * sech((y - {centre}) / {width})**2", around(centre, width)[2:-2]),
            Term(f"{height} * erf(y - {centre}) * exp(-y**2)"),
            Term(f"{height} * cos({rng.randint(2, 8) * TURN} * y + {centre})"),
            Term(f"{height} * exp(-((y - {centre}) / {thin})**2)", around(centre, thin)),
            Term(f"where(abs(y - {centre}) < {width}, {height}, 0)", edges),
            Term(f"{height} * maximum(0, {width} - abs(y - {centre}))", (*edges, centre)),
            Term(f"{height} * abs((y - {centre}) % 2.5 - 1.25) / 3", _every(centre, 1.25)),
            Term(f"{number(rng, -40, 40)}"),
        ]
    )


def _every(start: float, period: float) -> tuple[float, ...]:
    return tuple(start + period * np.arange(-8, 9))


def library_call(rng: Random) -> Term:
    """A function of JAX's library, or its derivative, beside the same in closed form."""
    height, centre = number(rng, -1.5, 1.5), place(rng, -1, 1)
    knots, values = np.array([-9.0, -1, 0.5, 9]), np.array([2.0, 0, 1, -1])
    name, function, value, slope, breaks = rng.choice(
        [
            ("%", lambda z: jnp.sin(z % (2 * np.pi)), "sin(z)", "cos(z)", (0,)),
            ("hypot", lambda z: jnp.hypot(z, 1.0), "sqrt(z**2 + 1)", "z / sqrt(z**2 + 1)", ()),
            ("softplus", jax.nn.softplus, "logaddexp(z, 0)", "1 / (1 + exp(-z))", ()),
            ("sigmoid", jax.nn.sigmoid, "1 / (1 + exp(-z))", "sech(z / 2)**2 / 4", ()),
            ("relu", jax.nn.relu, "maximum(z, 0)", "1.0 * (z > 0)", (0,)),
            ("elu", jax.nn.elu, "where(z > 0, z, exp(z) - 1)", "minimum(exp(z), 1)", (0,)),
            ("erf", jax.scipy.special.erf, "erf(z)", "2 / sqrt(pi) * exp(-z**2)", ()),
            ("arctan2", lambda z: jnp.arctan2(z, 2.0), "arctan(z / 2)", "2 / (4 + z**2)", ()),
            (
                "clip",
                lambda z: jnp.clip(z, -1.0, 0.5),
                "minimum(maximum(z, -1), 0.5)",
                "1.0 * (z > -1) * (z < 0.5)",
                (-1, 0.5),
            ),
            (
                "sinc",
                lambda z: jnp.sinc(z + 7),
                "sinc(z + 7)",
                "(cos(pi * (z + 7)) - sinc(z + 7)) / (z + 7)",
                (),
            ),
            (
                "interp",
                lambda z: jnp.interp(z, knots, values),
                "where(z < -1, -(z + 1) / 4, where(z < 0.5, (z + 1) / 1.5, 1 - (z - 0.5) / 4.25))",
                "where(z < -1, -1 / 4, where(z < 0.5, 1 / 1.5, -1 / 4.25))",
                (-1, 0.5),
            ),
        ]
    )
    how, wrapped, text = rng.choice(
        [
            ("call", function, value),
            ("vmap", _mapped(function), value),
            ("grad", jnp.vectorize(jax.grad(function)), slope),
            ("vmap of grad", _mapped(jax.grad(function)), slope),
            ("jit of jvp", jax.jit(lambda z: jax.jvp(function, (z,), (1 + 0 * z,))[1]), slope),
        ]
    )
    return Term(
        f"{height} * ({text.replace('z', f'(y - {centre})')})",
        tuple(centre + edge for edge in breaks),
        traced=lambda y, s: height * wrapped(y - centre),
        label=f"{height} * ({how} of {name})(y - {centre})",
    )


def _mapped(function: Callable) -> Callable:
    return lambda z: jax.vmap(function)(jnp.ravel(z)).reshape(jnp.shape(z))


def interpolant(table: Table) -> Callable:
    if table.interpolation == "linear":
        return lambda z: np.interp(z, table.knots, table.values)
    spline = CubicSpline(table.knots, table.values)
    return lambda z: spline(np.clip(z, table.knots[0], table.knots[-1]))


def called_table(rng: Random) -> Term:
    """A curve in units of its own, which a function reads."""
    scale, is_short = rng.choice([1.0, 0.52918, -1.8897, 1e-10]), rng.random() < 0.15
    knots = np.arange(-6, 1.1 if is_short else 6.1, rng.choice([0.75, 1.0]))
    values = number(rng, 10, 50) * np.cos(TURN * knots + number(rng, 0, 6))
    order = np.argsort(scale * knots)
    table = Table((scale * knots)[order], values[order], rng.choice(["linear", "cubic"]))
    ours, theirs = Tabulated(table.knots, table.values, table.interpolation), interpolant(table)
    return Term(
        f"{'short ' * is_short}{table.interpolation}_table({scale} * y) / 27.2",
        tuple(knots),
        traced=lambda y, s: ours(scale * y) / 27.2,
        plain=lambda y, s: theirs(scale * y) / 27.2,
        is_cut_short=is_short,
    )


def array_read(rng: Random, entries: np.ndarray, array: str, duration: float | None) -> Term:
    """The `array` has these entries. It is spread over the `duration`, or else over the domain."""
    reading, count = rng.choice(["pieces", "spline"]), entries.size
    knots = np.linspace(0, 1, count + (reading == "pieces"))

    def read(z: np.ndarray) -> np.ndarray:
        if reading == "spline":
            return CubicSpline(knots, entries)(z)
        return entries[np.clip(np.asarray(z * count).astype(int), 0, count - 1)]

    if duration is None:
        return Term(
            f"{reading}({array}, clip((y / {HALF_LENGTH} + 1) / 2, 0, 1))",
            tuple(HALF_LENGTH * (2 * knots - 1)),
            plain=lambda y, s: read((y / HALF_LENGTH + 1) / 2),
        )
    return Term(
        f"{reading}({array}, s / {duration})",
        time_breaks=tuple(duration * knots),
        plain=lambda y, s: read(s / duration),
    )


def times_table(term: Term, name: str, table: Table) -> Term:
    curve = interpolant(table)
    return replace(
        term,
        text=f"{term.text} * {name}(y)",
        breaks=(*term.breaks, *table.knots),
        plain=lambda y, s: term.plain(y, s) * curve(y),
        is_text_only=True,
    )


def tabled_pulse(rng: Random, duration: float) -> Term:
    knots = np.linspace(-0.125, 1.125, 11) * duration
    values = np.array([number(rng, -1, 1) for _ in knots])
    table = Table(41.3 * knots, values, rng.choice(["linear", "cubic"]))
    ours, theirs = Tabulated(table.knots, table.values, table.interpolation), interpolant(table)
    return Term(
        f"{table.interpolation}_table(41.3 * s) * sin({TURN} * y)",
        time_breaks=tuple(knots),
        traced=lambda y, s: ours(41.3 * s) * jnp.sin(TURN * y),
        plain=lambda y, s: theirs(41.3 * s) * np.sin(TURN * y),
    )


def bare_table(rng: Random, term: Term, units: Units, spacing: float, is_real: bool) -> Term:
    """Samples of a term, at places that the user's units hold exactly."""
    knots = units.y(units.x(np.arange(-HALF_LENGTH, HALF_LENGTH + spacing / 2, spacing)))
    table = Table(knots, term(knots), rng.choice(["linear", "cubic"]) if is_real else "cubic")
    function = interpolant(table)
    text = f"{table.interpolation} table every {spacing} of ({term})"
    return Term(text, tuple(knots), plain=lambda y, s: function(y), table=table)


def signal(rng: Random, duration: float) -> Term:
    """A function of time alone."""
    rate, moment = number(rng, 1, 12), round(duration * number(rng, 0.2, 0.8), 3)
    brief = rng.choice([0.003, 0.03])
    return rng.choice(
        [
            Term(f"sin({rate} * s)"),
            Term(f"cos({rate} * s**2 + 1)"),
            Term(f"(s / {duration})"),
            Term(f"(1.0 * (s > {moment}))", time_breaks=(moment,)),
            Term(f"abs(s - {moment})", time_breaks=(moment,)),
            Term(f"3 * exp(-((s - {moment}) / {brief})**2)", time_breaks=around(moment, brief)),
        ]
    )


def drive(rng: Random, duration: float, is_ring: bool) -> Term:
    height, setup = number(rng, -2, 2), signal(rng, duration)
    shape = rng.choice([f"sin({TURN} * y)" if is_ring else "y / 2", "exp(-y**2)", "5"])
    return rng.choices(
        [
            replace(setup, text=f"{height} * {shape} * {setup.text}"),
            Term(f"{height} * cos({2 * TURN} * y - {number(rng, 1, 6)} * s)"),
            Term(f"{height} * exp(-(y - sin(2 * s))**2)"),
            tabled_pulse(rng, duration),
        ],
        [5, 1, 1, 1],
    )[0]


def loss(rng: Random) -> Term:
    rate, centre = number(rng, 0.1, 2), place(rng, -2, 2)
    return rng.choice(
        [
            Term(f"-{rate}j"),
            Term(f"-{rate}j * exp(-(y - {centre})**2)"),
            Term(f"-{rate}j * (1 + cos({TURN} * y)) * sin(3 * s)**2"),
        ]
    )


def source(rng: Random, duration: float) -> Term:
    setup = signal(rng, duration)
    shape = f"exp(-2 * (y - {place(rng, -1, 1)})**2 + {number(rng, -3, 3)}j * (y - s))"
    return replace(setup, text=f"{shape} * {setup.text}")


def wave_packet(rng: Random, is_ring: bool) -> Term:
    if is_ring:
        envelope = f"{number(rng, 2, 8)} * (cos({TURN} * (y - {place(rng, -5, 5)})) - 1)"
        return Term(f"exp({envelope} + {rng.randint(-4, 4) * TURN}j * y)")
    envelope = f"-{number(rng, 1.3, 2.5)} * (y - {place(rng, -1, 1)})**2"
    wavenumber = number(rng, -4, 4)
    return Term(
        rng.choice(
            [
                f"exp({envelope} + {wavenumber}j * y)",
                f"exp({envelope}) * cos({wavenumber} * y)",
                f"exp({envelope} + 0.5j * y**2) * (y + 0.5j)",
            ]
        )
    )


def of_eigenstates(rng: Random) -> Term:
    first, second = (f"eigenstate({n})" for n in rng.sample(range(4), 2))
    return Term(
        rng.choice(
            [
                first,
                f"{first} + {number(rng, -1, 1)}j * {second}",
                f"{first} * exp({rng.randint(1, 3) * TURN}j * y)",
                f"{first} * (2 + sin({TURN} * y))",
                f"{first} * {second}",
                f"tanh(2 * {first})",
                f"{first} * exp(3j * {second}**2)",
            ]
        )
    )


def observable(rng: Random, centre: float, width: float, fastest: float) -> Term:
    """For a wave of about that centre and width."""
    spot, thin = centre + width * place(rng, -1, 1), width * power_of_ten(rng, -4, -1)
    fast = float(f"{fastest * 10 ** rng.uniform(-1.5, 0):.3g}")
    return rng.choice(
        [
            Term("y"),
            Term(f"((y - {centre}) / {width})**2"),
            Term(f"1.0 * (y > {spot})", (spot,)),
            Term(f"abs(y - {spot})", (spot,)),
            Term(f"cos({fast} * y)", wavenumber=fast),
            Term(f"sin({fast} * y * s)**2", wavenumber=6 * fast),
            Term(f"exp(-((y - {spot}) / {thin})**2) / {thin}", around(spot, thin)),
            Term(f"1.0 * (abs(y - {spot}) < {thin})", (spot - thin, spot + thin)),
            Term(f"{power_of_ten(rng, 3, 12)} + y"),
            Term("exp(3 * y)"),
            Term("y * cos(3 * s) + s"),
            Term(f"tanh((y - {spot}) / {width} - 2 * s)"),
        ]
    )


def probe(rng: Random, centre: float, width: float, wavenumber: float, fastest: float) -> Term:
    """The other wave of an overlap, for a wave of about that centre, width and wavenumber."""
    spot, thin = centre + width * place(rng, -1, 1), width * power_of_ten(rng, -4, -1)
    fast, carrier = float(f"{fastest * 10 ** rng.uniform(-1.5, 0):.3g}"), abs(wavenumber)
    bell = f"exp(-((y - {spot}) / {width})**2 + {wavenumber}j * (y - {spot})) / sqrt({width})"
    return rng.choice(
        [
            Term(bell, wavenumber=carrier),
            Term(f"{bell} * exp(-2j * s) * (1 + s)", wavenumber=carrier),
            Term(f"exp({wavenumber}j * y)", wavenumber=carrier),
            Term(f"exp({fast}j * y)", wavenumber=fast),
            Term(f"exp(-((y - {spot}) / {thin})**2) / {thin}", around(spot, thin)),
            Term(f"1.0 * (y < {spot})", (spot,)),
        ]
    )
