"""Seeded random problems of all the kinds that users type."""

from typing import Any

import numpy as np

from jaxschro.bench.sweeps.cases import Case

_KINDS = (
    "well",
    "focus",
    "packet",
    "drive",
    "scattering",
    "jump",
    "kink",
    "box",
    "long",
    "coupled",
    "ring",
    "moving",
)
_ROWS = 1, 1, 1, 6, 40, 400  # one of these is drawn


def drawn_case(seed: int, number: int) -> Case:
    """The kinds take turns. A sweep is over `a`, or now and then over ε."""
    random, kind = np.random.default_rng([seed, number]), _KINDS[number % len(_KINDS)]

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.2g}")

    well = random.choice(["a * x**2 / 2", "a * (1 - cos(x))", "a * (x**2 - 1)**2 / 4"]).item()
    packet = f"exp(-(x + {between(0.5, 1)})**2 / eps + {between(0.1, 1)}j * x / eps)"
    statement: dict[str, Any] = {
        "domain": (-5, 5),
        "final_time": between(0.3, 5),
        "eps": between(0.01, 0.5),
        "potential": well,
        "initial": packet,
        "normalize": True,
    }
    tolerance, loose, rows = between(1e-7, 1e-3), between(1e-3, 1e-2), random.choice(_ROWS)
    outgoing = {"domain": (-12, 12), "absorber": 4, "final_time": between(4, 10)}
    outgoing |= {"eps": between(0.1, 1), "initial": "exp(-(x + 4)**2 + 2j * x / eps)"}
    match kind:
        case "focus":
            statement |= {"eps": between(1e-4, 1e-2), "domain": (-2, 2), "final_time": 1}
            statement |= {"initial": "exp(-16 * x**2 - 1j * log(cosh(4 * x)) / (4 * eps))"}
            rows = min(rows, 6)
        case "packet":
            statement |= {"eps": between(1e-6, 1e-3), "final_time": between(0.3, 2)}
            tolerance, rows = between(1e-4, 1e-2), min(rows, 6)
        case "drive":
            field = f"{between(0.05, 0.3)} * x * sin({between(0.5, 3)} * t)"
            statement |= {"final_time": between(2, 30)}
            statement |= {"eps": between(0.1, 1), "domain": (-7, 7), "initial": "exp(-x**2 / eps)"}
            statement |= {"potential": f"a * x**2 / 2 + x**4 / 40 + {field}"}
        case "scattering":
            statement |= outgoing | {"potential": f"2 * a / cosh(x / {between(0.2, 1)})**2"}
        case "jump":
            statement |= outgoing | {"potential": f"2 * a * (abs(x) < {between(0.1, 1)})"}
            tolerance, rows = between(1e-4, 1e-2), min(rows, 40)
        case "kink":
            statement |= {"potential": "a * abs(x)", "eps": between(0.05, 0.5)}
            tolerance = between(1e-5, 1e-2)
        case "box":
            start = random.choice(["1 - x**2", "1 - abs(x)", "exp(-5 * x**2)"]).item()
            statement |= {"domain": (-1, 1), "initial": start, "eps": between(0.1, 1)}
            tolerance = loose
        case "long":
            statement |= {"final_time": between(100, 10_000), "eps": between(0.05, 0.5)}
        case "coupled":
            coupling = f"{between(0.02, 0.3)} * exp(-x**2)"
            matrix = [["a * tanh(x)", coupling], [coupling, "-a * tanh(x)"]]
            statement |= {"potential": matrix, "domain": (-8, 10), "final_time": between(1, 3)}
            statement |= {"initial": ["exp(-4 * (x + 2)**2 + 2j * x / eps)", 0]}
            statement |= {"eps": between(0.02, 0.3)}
            tolerance, rows = between(1e-5, 1e-3), min(rows, 40)
        case "ring":
            statement |= {"domain": (0, "2 * pi"), "boundary": "periodic", "eps": between(0.02, 1)}
            statement |= {"potential": "a * cos(x)", "initial": "exp(cos(x) + 1j * sin(x) / eps)"}
        case "moving":
            path = f"{between(0.5, 2)} * sin(t / 2)**2"
            statement |= {"potential": f"-4 * a * exp(-(x - {path})**2 / 4)", "domain": (-8, 10)}
            statement |= {"eps": between(0.1, 0.4), "initial": "exp(-0.7 * x**2 / eps)"}
            tolerance = between(1e-5, 1e-3)
    over = {"a": np.linspace(0.8, 1.2, rows)} if rows > 1 else {}
    if 1 < rows < max(_ROWS) and random.random() < 0.4:
        over = {"eps": np.geomspace(statement["eps"], statement["eps"] / 3, rows)}
    name = f"{number} {kind}: {rows} x {'/'.join(over) or 'row'}, eps {statement['eps']:g}"
    return Case(name, statement | {"parameters": {"a": 1}}, tolerance, over)
