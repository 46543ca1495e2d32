"""The problems, as texts that both jaxschro and NumPy can read.

They are stated in the variables `p`, `q` and `r`, each from -4 to 4 and with α = 1/2. The problem
that jaxschro gets has these turned and stretched, and the stretching makes its masses unequal.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

HALF, NAMES = 4.0, "pqr"
KINDS = ("product", "turned", "bump", "product", "turned", "absorber", "cap", "turned", "coupled")


@dataclass(frozen=True)
class Case:
    kind: str
    end: float
    starts: tuple[str, ...]  # a factor for each variable
    wells: tuple[str, ...]  # a term for each variable
    stretches: tuple[float, ...]
    rings: tuple[bool, ...]
    turn: tuple[tuple[float, ...], ...]
    mixed: str = ""  # a term of several variables
    coupling: tuple[str, ...] = ()  # the entries of a second surface: the coupling, and its own
    absorbers: tuple[float, ...] = ()  # two widths for each variable
    points: int = 96  # that a reference on the whole box needs along each axis

    @property
    def times(self):
        return [0.43 * self.end, self.end]

    @property
    def is_product(self):
        return not (self.mixed or self.coupling or self.absorbers)

    @property
    def matrix(self):
        first = " + ".join([*self.wells, self.mixed or "0"])
        return [[first, self.coupling[0]], list(self.coupling)] if self.coupling else [[first]]

    def in_xyz(self, text):
        def variable(match):
            weights = self.turn[NAMES.index(match[0])]
            terms = zip(weights, "xyz", self.stretches, strict=False)
            return f"({' + '.join(f'{w / s!r} * {x}' for w, x, s in terms if w)})"

        return re.sub(r"\b[pqr]\b", variable, text)


def draw(seed, axes):
    random = np.random.default_rng([seed, axes])
    kind = KINDS[seed % len(KINDS)] if axes == 2 else KINDS[seed % 2]

    def number(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    is_turned, speed = kind == "turned", number(5, 12) if axes == 2 else number(3, 5)
    # A turned wave must keep away from the walls, which do not turn with it.
    end = round(min(1.3 / speed, 0.13) if is_turned else number(2, 4) / speed, 4)
    narrow = (0.07, 0.25) if axes == 2 else (0.3, 0.5)

    def feature(v, speed):
        width, place = number(*narrow), round(random.uniform(-0.1, 0.3), 3)
        effect, s = number(1e-3, 1), f"({v} - {place}) / {width}"
        pulse = (
            f"exp(-((t - {random.uniform(0.2, 0.8) * end:.4f}) / {end * number(0.02, 0.1):.4f})**2)"
        )
        return random.choice(
            [
                f"{effect * speed / width / 2:.4g} * exp(-({s})**2)",
                f"{effect * speed / width / 2:.4g} * exp(-({s})**2)",
                f"{effect * 10:.4g} * exp(-({v} / 0.5)**2) * cos({s})",
                f"-{effect * 10:.4g}j * exp(-({s} / 2)**2)",
                f"{effect * 10 / end:.4g} * {pulse} * cos(pi * {v} / 4)",
                f"{effect * 10:.4g} * exp(-(({v} - 1 + {number(2, 10)} * t) / {2 * width})**2)",
                f"{number(1, 8)} * cos(pi * {v} / 4) * sin({number(10, 60)} * t)",
            ]
        ).item()

    width, names = (0.6 if is_turned else number(0.55, 0.7)), NAMES[:axes]
    starts = [f"exp(-((p + 0.7) / {width})**2 + {speed}j * p)"]
    starts += [f"exp(-({v} / {width})**2 + {random.uniform(-3, 3):.2f}j * {v})" for v in names[1:]]
    smooth = [f"{random.choice([0, 1, 4])} * cos(pi * {v} / 4)" for v in names]
    turn = np.eye(axes)
    if is_turned:
        angle = random.choice([np.pi / 4, random.uniform(0, np.pi)])
        rotation = Rotation.from_euler("z", angle) if axes == 2 else Rotation.random(rng=random)
        turn = rotation.as_matrix()[:axes, :axes]
    case = Case(
        kind,
        end,
        tuple(starts),
        tuple(smooth),
        stretches=tuple(number(0.3, 3) if random.random() < 0.7 else 1.0 for _ in names),
        rings=tuple((random.random(axes) < 0.4).tolist()),
        turn=tuple(map(tuple, turn.tolist())),
    )
    radius, effect = number(0.1, 0.25), number(1e-2, 1)
    square = f"((p - {random.uniform(0, 0.4):.3f})**2 + (q - {random.uniform(-0.3, 0.3):.3f})**2)"
    match kind:
        case "bump":
            bump = f"{effect * speed / radius:.4g} * exp(-{square} / {radius**2:.4g})"
            return replace(case, mixed=bump, points=160)
        case "cap":
            cap = f"{effect * speed:.4g} * maximum(0, 1 - {square} / {9 * radius**2:.4g})**3"
            return replace(case, mixed=cap, points=160)
        case "absorber":
            widths = random.choice([0, 1.2, 1.5, 2], 4)
            widths = (*widths[:1].tolist(), 2.0, *widths[2:].tolist())
            mixed = f"{number(1, 10)} * exp(-{square})"
            return replace(case, absorbers=widths, mixed=mixed, end=round(5 / speed, 4))
        case "coupled":
            slope, frequency = number(2, 12), number(3, 20)
            coupling = f"{slope} * sin(pi * q / 4) * exp(-p**2 / 2) * cos(pi * q / 8)**2"
            if random.random() < 0.3:
                coupling += f" * cos({frequency} * t)"
            other = f"{' + '.join(smooth)} + {slope} * p * exp(-p**2 / 2)"
            return replace(case, coupling=(coupling, other))
    wells = [f"{smooth[0]} + {feature('p', speed)}"]
    wells += [
        f"{well} + {feature(v, 3)}" if random.random() < 0.4 else well
        for v, well in zip(names[1:], smooth[1:], strict=True)
    ]
    return replace(case, wells=tuple(wells))


def sample(text, places, t=0.0):
    names = {"t": t, "maximum": np.maximum} | places
    return eval(text, vars(np) | names) + 0 * sum(places.values())
