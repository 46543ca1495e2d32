"""The waves of all rows on equally spaced points."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.errors import InputError
from jaxschro.results.solution import Solution, flux
from jaxschro.space.modal import ModalWaves, sampled

_AT_ONCE = 4_000_000  # samples in one product, which bounds the memory beside the result


def fields_of(
    solutions: Sequence[Solution | None], points: int, surfaces: int
) -> dict[str, np.ndarray]:
    """See `Results.fields`. `surfaces` is 0 if the problem is not coupled."""
    present = [solution for solution in solutions if solution is not None]
    if len({len(solution.outcome.configuration.times) for solution in present}) != 1:
        raise InputError("fields need finished rows that save the same number of times.")
    configurations = [(solution or present[0]).outcome.configuration for solution in solutions]
    domains = [(row.cuts[0], row.cuts[-1]) for row in configurations]
    places = {domain: np.linspace(*domain, points) for domain in set(domains)}
    t = np.array([row.times for row in configurations])
    shape = (*t.shape, max(surfaces, 1), points)
    u, current = np.full(shape, complex(np.nan)), np.full(shape, np.nan)
    by_basis: dict[tuple, list[tuple[int, int, ModalWaves, float]]] = defaultdict(list)
    for i, solution in enumerate(solutions):
        if solution is None:
            continue
        waves, x = solution.outcome.waves, places[domains[i]]
        for j, time in enumerate(configurations[i].times):
            if time not in waves:
                continue
            if isinstance(waves, ModalWaves):
                by_basis[id(waves.modes), domains[i]].append(
                    (i, j, waves, solution.numbers["alpha"])
                )
            else:
                u[i, j], current[i, j] = solution.u(x, time), solution.current(x, time)
    for (_, domain), members in by_basis.items():
        basis = members[0][2]
        modes = sampled(basis.modes, places[domain])
        parts = [basis.owners == j for j in range(surfaces)] or [slice(None)]
        count = max(1, _AT_ONCE // len(modes))
        for first in range(0, len(members), count):
            rows, times, owners, alphas = zip(*members[first : first + count], strict=True)
            amplitudes = [
                waves.amplitudes[:, waves.column_of(time)]
                for waves, time in zip(owners, t[rows, times].tolist(), strict=True)
            ]
            columns = np.array(amplitudes).T
            for j, own in enumerate(parts):
                values, slopes = np.split(real_times(modes[:, own], columns[own]), 2)
                u[rows, times, j] = values.T
                current[rows, times, j] = flux(np.array(alphas), values, slopes).T
    if not surfaces:
        u, current = u[:, :, 0], current[:, :, 0]
    x = places[domains[0]] if len(places) == 1 else np.array([places[own] for own in domains])
    axes = {"x": x, "t": t[0] if (t == t[0]).all() else t}
    return axes | {"u": u, "density": abs(u) ** 2, "current": current}
