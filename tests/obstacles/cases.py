"""The problems, as texts that both jaxschro and NumPy can read. All have eps = 1."""

from dataclasses import dataclass, replace

import numpy as np

ENDS, MIDDLE = (-4.0, 4.0), 0.5
KINDS = (
    *("bump", "step", "lattice", "loss", "kink", "jump", "pulse", "carrier", "switch", "moving"),
    *("wall", "absorber", "coupled", "coupled, driven", "coupled, absorber", "start"),
)


@dataclass(frozen=True)
class Case:
    kind: str
    end: float
    initial: tuple[str, ...]
    static: tuple[tuple[str, ...], ...]  # real and symmetric
    extra: str = ""  # on the first surface; it may be driven or complex
    drive: str = ""  # couples the first two surfaces
    breaks: tuple[float, ...] = ()  # where the reference needs the ends of its elements
    time_breaks: tuple[float, ...] = ()
    periodic: bool = False
    absorber: float = 0.0
    wavenumber: float = 30.0  # that the reference resolves
    parts: tuple[float, ...] = (0.31, 0.58, 1.0)  # of the run, at which it is saved

    @property
    def times(self):
        return [part * self.end for part in self.parts]

    @property
    def potential(self):
        matrix = [list(row) for row in self.static]
        matrix[0][0] += f" + ({self.extra or 0})"
        if self.drive:
            matrix[0][1] = matrix[1][0] = f"{matrix[0][1]} + ({self.drive})"
        return matrix if len(matrix) > 1 else matrix[0][0]


def draw(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def number(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    speed, width, narrow = number(5, 22), number(0.3, 0.5), number(0.004, 0.08)
    end, place = round(3 / speed, 4), round(random.uniform(-0.6, 0.3), 3)
    effect, moment = number(1e-3, 1), round(random.uniform(0.1, 0.9) * end, 5)
    packet = f"exp(-((x + 1.5) / {width})**2 + {speed}j * x)"
    well = f"{random.choice([0, 1, 4])} * cos(pi * x / 4)"
    plain = Case(kind, end, (packet,), ((well,),), periodic=random.random() < 0.3)
    plain = replace(plain, wavenumber=speed + 8 / width)
    s, r = f"(x - {place}) / {narrow}", f"(t - {moment}) / {narrow * end}"
    around = tuple(place + narrow * np.array([-9, -4, -1.5, 0, 1.5, 4, 9]))
    during = moment - 6 * narrow * end, moment + 6 * narrow * end
    height, strength = f"{effect * speed / narrow:.4g}", f"{effect / (narrow * end):.4g}"

    def static(text, breaks=around, **changes):
        return replace(plain, static=((f"{well} + {text}",),), breaks=breaks, **changes)

    match kind:
        case "bump":
            return static(f"{height} * exp(-({s})**2)")
        case "step":
            return static(f"{effect * speed} * tanh({s})", periodic=False)
        case "lattice":
            text = f"{effect * 50} * exp(-(x / 0.3)**2) * cos(x / {number(0.012, 0.05)})"
            return static(text, tuple(np.linspace(-1, 1, 21)))
        case "loss":
            return replace(
                plain,
                extra=f"-{effect * speed / 0.2:.4g}j * exp(-((x - {place}) / {number(0.06, 0.2)})**2)",
                breaks=tuple(place + np.linspace(-0.6, 0.6, 9)),
            )
        case "kink":
            return static(f"{effect * speed} * maximum(0, 1 - abs({s}) / 4)")
        case "jump":
            return static(f"{effect * speed} * (abs({s}) < 4)")
        case "pulse":
            return replace(
                plain, extra=f"{strength} * exp(-({r})**2) * sin(pi * x / 2)", time_breaks=during
            )
        case "carrier":
            return replace(
                plain,
                extra=f"{strength} * cos(t / {number(0.01, 0.05) * end} + 1) * sin(pi * x / 2) / 10",
            )
        case "switch":
            return replace(
                plain,
                extra=f"{strength} * (abs({r}) < 6) * sin(pi * x / 4) / 10",
                time_breaks=during,
            )
        case "moving":
            return replace(
                plain,
                extra=f"{effect * 20} * exp(-((x - 2 + {number(1, 3) * speed} * t) / {number(0.2, 0.5)})**2)",
                periodic=False,
            )
        case "wall":
            return static(f"{effect} * x", (), end=round(end * 2.5, 4), periodic=False)
        case "absorber":
            return replace(plain, end=round(end * 2, 4), absorber=number(1.2, 2))
        case "start":
            spike = f"{packet} + {effect / 30} * exp(-((x - {place}) / 0.12)**2)"
            return replace(plain, initial=(spike,), wavenumber=max(plain.wavenumber, 70))
    speed, count = number(5, 9), random.choice([2, 2, 3])
    coupling = f"{number(1, 8)} * exp(-((x - {place}) / {number(0.1, 1)})**2)"
    levels = [f"{slope} * sin(pi * x / 4)" for slope in (number(1, 15), -number(1, 15), 0)]
    matrix = [[levels[i] if i == j else coupling for j in range(count)] for i in range(count)]
    start = (f"exp(-((x + 1.5) / 0.6)**2 + {speed}j * x)", *["0"] * (count - 1))
    plain = replace(
        plain,
        end=round(3 / speed, 4),
        initial=start,
        static=tuple(map(tuple, matrix)),
        wavenumber=speed + 14,
        breaks=tuple(place + np.linspace(-0.4, 0.4, 5)),
    )
    if kind == "coupled, driven":
        rate = number(0.1, 2)
        loss = f"-{rate}j * cos(pi * x / 4)**2" if random.random() < 0.5 else ""
        return replace(
            plain, drive=f"{number(1, 10)} * sin({number(5, 60)} * t) * cos(pi * x / 4)", extra=loss
        )
    return replace(plain, end=plain.end * 1.75, absorber=1.5) if "absorber" in kind else plain


def sample(text, x, t=0.0):
    return eval(text or "0", vars(np) | {"x": x, "t": t, "abs": np.abs}) + 0 * x
