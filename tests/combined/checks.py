"""Each number that jaxschro gives with a bar, beside its reference."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

import jaxschro
from combined import momenta, reference
from combined.cases import to_tolerance
from combined.model import EARLIER, INITIAL, Case, Term
from combined.reference import COARSE, FINE, FINEST, Truth, Wave, quadrature
from combined.statement import absorber_rates, outputs_of, problem_of, swelling

_MARGIN = 10  # a reference checks a bar if it is this much more accurate
_ROUNDING = 2e-15  # of the reference, which two resolutions may share


@dataclass(frozen=True)
class Comparison:
    kind: str
    name: str
    error: float
    bar: float
    uncertainty: float  # of the reference

    @property
    def is_checked(self) -> bool:
        return _MARGIN * self.uncertainty <= self.bar

    @property
    def is_outside(self) -> bool:
        """Even a rough reference convicts a number that is far off. So does a NaN with a bar."""
        return not self.error <= self.bar + self.uncertainty * (1 if self.is_checked else _MARGIN)

    def __str__(self) -> str:
        return (
            f"{self.kind} {self.name}: error {self.error:.3g}, bar {self.bar:.3g}, "
            f"reference good to {self.uncertainty:.1g}"
        )


@dataclass
class Verdict:
    case: Case
    route: str  # how it was solved
    basis: str | None = None  # that it took, if it was solved to a tolerance
    assured: bool = False
    reason: str = ""  # why it is not assured
    comparisons: list[Comparison] = field(default_factory=list)
    other_faults: list[str] = field(default_factory=list)

    @property
    def faults(self) -> list[str]:
        return [str(c) for c in self.comparisons if c.is_outside] + self.other_faults

    @property
    def is_checked(self) -> bool:
        return all(comparison.is_checked for comparison in self.comparisons)


@dataclass(frozen=True)
class Run:
    """What jaxschro computed, and the reference at both resolutions."""

    case: Case
    solution: jaxschro.Solution
    row: Mapping[str, Any]
    coarse: Truth
    fine: Truth

    @property
    def times(self) -> tuple[float, ...]:
        return (0.0, *self.case.times, self.case.duration)

    def compare(
        self, kind: str, name: str, value: Any, bar: Any, terms_of: Callable[[Truth], np.ndarray]
    ) -> Iterator[Comparison]:
        """The true value is the sum of `terms_of` a reference. Without a bar there is no claim."""
        if bar is not None and np.isfinite(bar):
            coarse, fine = terms_of(self.coarse), terms_of(self.fine)
            uncertainty = abs(coarse.sum() - fine.sum()) + _ROUNDING * abs(fine).sum()
            error = abs((np.nan if value is None else value) - fine.sum())
            yield Comparison(kind, name, error, bar, uncertainty)

    def mass_bar(self, column: str) -> float | None:
        if f"{column}_bound" in self.row:
            return self.row[f"{column}_bound"]
        if not self.solution.assured:
            return None
        return 2 * np.sqrt(max(self.row[column], 0)) * self.solution.bound + self.solution.bound**2


def check(case: Case, **settings: Any) -> Verdict:
    """`settings` go to the solver, and replace the case's own. None removes one."""
    (verdict,) = _verdicts(replace(case, method={**case.method, **settings}), {}, "as drawn", {})
    return verdict


def check_every_way(case: Case) -> list[Verdict]:
    """As it was drawn, and to a tolerance through "auto" and through each basis that applies."""
    known: dict = {}  # the references, which all these runs share
    drawn, default = case.method, to_tolerance(case)
    is_plain = drawn.keys() - {"energy_shift"} == default.method.keys() - {"basis"}
    verdicts = [] if is_plain else _verdicts(case, {}, "as drawn", known)
    verdicts += (by_default := _verdicts(default, {}, "auto", known))
    for basis in ("splines", "modes", "fourier") if case.source is None else ():
        # A single row that "auto" gave this basis would be solved the same way again.
        if basis != by_default[0].basis:
            # Rough data take a Fourier grid many short steps before it gives up.
            limit = {"max_steps": 1000} if basis == "fourier" else {}
            chosen = replace(default, method=default.method | {"basis": basis} | limit)
            verdicts += _verdicts(chosen, {}, basis, known)
    if case.seed % 3 == 0:
        verdicts += _verdicts(default, sweep_of(default), "auto, swept", known)
    return verdicts


def sweep_of(case: Case) -> dict[str, Any]:
    """Three rows. They differ in the potential too, where the reference allows a further term."""
    tolerance = case.method["tolerance"]
    over = {"tolerance": [tolerance, 3 * tolerance, tolerance / 3]}
    if case.quadratic is None and case.potential[0].table is None:
        over["swell"] = [0, 0, 0.4]
    return over | {"together": list(over)}


def _verdicts(case: Case, over: Mapping[str, Any], route: str, known: dict) -> list[Verdict]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the run stopped|.* did not finish", RuntimeWarning)
            problem, results = _solve(case, over)
            is_first = case.levels and "levels" not in known
            spectrum = jaxschro.eigenstates(problem, case.levels) if is_first else None
    except NoEarlierWave:
        return [Verdict(case, route, reason="the earlier run did not finish")]
    except Exception as error:  # every case is ordinary input, so even a refusal is a fault
        return [Verdict(case, route, other_faults=[f"raised {error!r:.300}"])]
    verdicts = [_verdict(case, problem, solution, route, known) for solution in results]
    if spectrum is not None and not any(w.startswith("unseen") for w in spectrum.warnings):
        known["levels"] = list(_levels(case, spectrum))
        verdicts[0].comparisons += known["levels"]
    return verdicts


def _verdict(
    case: Case, problem: jaxschro.Problem, solution: jaxschro.Solution, route: str, known: dict
) -> Verdict:
    if swell := solution.row.get("swell"):
        case, known = replace(case, potential=(*case.potential, swelling(swell))), {}
    verdict = Verdict(case, route, solution["basis"])
    verdict.assured = solution.assured
    if not solution.assured:
        verdict.reason = "; ".join([solution.status, *solution.warnings])
    is_cut_short = any(term.is_cut_short for term in case.potential)
    if is_cut_short and solution.assured:
        verdict.other_faults.append("assured, though it read a table past its ends")
    tolerance = solution.row.get("tolerance") or case.method.get("tolerance") or np.inf
    if solution.assured and solution.bound > tolerance:
        verdict.other_faults.append(f"its bound {solution.bound:.3g} exceeds the tolerance")
    if solution.assured:
        verdict.comparisons += _comparisons(case, problem, solution, known)
    elif bars := [name for name, series in solution.observables.items() if _is_bar(name, series)]:
        verdict.other_faults.append(f"not assured, yet it gives {bars}")
    return verdict


def _comparisons(
    case: Case, problem: jaxschro.Problem, solution: jaxschro.Solution, known: dict
) -> list[Comparison]:
    rates = absorber_rates(case, problem, solution)

    def truth(resolution: reference.Resolution) -> Truth:
        if (rates, resolution) not in known:
            known[rates, resolution] = reference.solve(case, rates, resolution)
        return known[rates, resolution]

    for coarse, fine in pairwise(map(truth, (COARSE, FINE, FINEST))):
        run = Run(case, solution, solution.row, coarse, fine)
        comparisons = [comparison for kind in _CHECKS for comparison in kind(run)]
        if all(comparison.is_checked for comparison in comparisons):
            break
    return comparisons


class NoEarlierWave(Exception):
    pass


def _is_bar(name: str, series: np.ndarray) -> bool:
    return name.endswith("_bound") and np.isfinite(series).any()


def stated(case: Case, over: Mapping[str, Any]) -> tuple[jaxschro.Problem, dict[str, Any]]:
    """The problem, and the keywords of its sweep. It solves any earlier case."""
    earlier = case.earlier and _solve(case.earlier, {})[1][0]
    if earlier is not None and earlier.status != "ok":
        raise NoEarlierWave
    settings = {"estimate": "bound", "progress": False, **case.method, **outputs_of(case, earlier)}
    given = {name: value for name, value in settings.items() if value not in (None, {})}
    return problem_of(case, earlier, is_swept="swell" in over), given


def _solve(case: Case, over: Mapping[str, Any]) -> tuple[jaxschro.Problem, jaxschro.Results]:
    """A sweep of one row is `solve`, and has the table too."""
    problem, given = stated(case, over)
    if not case.is_stored:
        return problem, jaxschro.sweep(problem, over, **given)
    with tempfile.TemporaryDirectory() as folder:
        jaxschro.sweep(problem, over, out=folder, **given)
        return problem, jaxschro.load(folder)


def _distance(case: Case, ours: Callable, nodes: np.ndarray, coarse: Wave, fine: Wave):
    """In L²: from a function of `x` to the fine wave, and the uncertainty of that."""
    units = case.units
    breaks = np.union1d(fine.breaks, units.y(nodes))
    y, weights = quadrature(np.unique(breaks.clip(*case.ends)))
    x = units.x(y)
    true = fine.at(units.y(x))
    error, uncertainty, norm = (
        np.sqrt(weights @ abs(gap) ** 2)
        for gap in (ours(x) * units.length**0.5 - true, coarse.at(units.y(x)) - true, true)
    )
    return error, uncertainty + _ROUNDING * norm / units.eps


def _waves(run: Run) -> Iterator[Comparison]:
    solution = run.solution
    for s, coarse, fine in zip(run.times, run.coarse.waves, run.fine.waves, strict=True):
        t = run.case.units.time * s
        error, uncertainty = _distance(
            run.case, lambda x, t=t: solution.u(x, t), solution.nodes(t), coarse, fine
        )
        yield Comparison("wave", f"at {s}", error, solution.bound, uncertainty)


def _masses_in(case: Case, wave: Wave, left: float, right: float) -> np.ndarray:
    period = case.ends[1] - case.ends[0]
    parts = []
    for shift in (-period, 0, period) if case.is_ring else (0,):
        y, weights = quadrature(wave.breaks.clip(left + shift, right + shift))
        parts.append(weights * abs(wave.at(y)) ** 2)
    return np.concatenate(parts)


def _masses(run: Run) -> Iterator[Comparison]:
    case = run.case
    regions = {f"mass_{name}": map(case.rounded, ends) for name, ends in case.regions.items()}
    if "unabsorbed" in run.row:
        regions["unabsorbed"] = case.ends
    for column, (left, right) in regions.items():
        yield from run.compare(
            column.partition("_")[0],
            column,
            run.row[column],
            run.mass_bar(column),
            lambda truth, ends=(left, right): _masses_in(case, truth.waves[-1], *ends),
        )


def _absorbed(run: Run) -> Iterator[Comparison]:
    for side, column in enumerate(("absorbed_left", "absorbed_right") if run.case.absorber else ()):
        yield from run.compare(
            "absorbed",
            column,
            run.row[column],
            run.mass_bar(column),
            lambda truth, side=side: truth.absorbed[side],
        )


def _integral(term: Term, s: float, index: int, *, is_overlap: bool) -> Callable:
    def terms_of(truth: Truth) -> np.ndarray:
        wave = truth.waves[index]
        other = truth.earlier if term is EARLIER else truth.waves[0] if term is INITIAL else term
        breaks = np.union1d(wave.breaks, np.clip(other.breaks, *wave.breaks[[0, -1]]))
        y, weights = quadrature(breaks, other.wavenumber + is_overlap * wave.wavenumber)
        samples = other.at(y) if term is INITIAL else reference.sample(term, y, s, truth.names)
        values = wave.at(y)
        return weights * (samples.conj() * values if is_overlap else samples * abs(values) ** 2)

    return terms_of


def _integrals(run: Run) -> Iterator[Comparison]:
    """Observables and overlaps at each saved time, and their columns in the table."""
    case, series = run.case, run.solution.observables
    for name, term in {**case.observables, **case.overlaps}.items():
        is_overlap = name in case.overlaps
        kind = "overlap" if is_overlap else "observable"
        for index, s in enumerate(run.times):
            terms_of = _integral(term, s, index, is_overlap=is_overlap)
            value, bar = series[name][index], series[f"{name}_bound"][index]
            yield from run.compare(kind, f"{name} at {s}", value, bar, terms_of)
        if is_overlap:
            kind, name = "population", f"population_{name}"
            terms_of = lambda truth, overlap=terms_of: abs(overlap(truth).sum()) ** 2  # noqa: E731
        yield from run.compare(kind, name, run.row[name], run.row[f"{name}_bound"], terms_of)


def _momenta(run: Run) -> Iterator[Comparison]:
    for name, ends in run.case.momentum_regions.items():
        yield from run.compare(
            "momentum",
            name,
            run.row[f"momentum_{name}"],
            run.row[f"momentum_{name}_bound"],
            lambda truth, ends=ends: momenta.terms(run.case, truth.waves[-1], *ends),
        )


def _spectra(run: Run) -> Iterator[Comparison]:
    """At the tallest line, and at two other frequencies."""
    case, units = run.case, run.case.units
    t, s = units.time * np.array(run.times), np.array(run.times) / case.duration
    for name in case.spectra:
        found, is_overlap = run.solution.spectrum(name), name in case.overlaps
        term = {**case.observables, **case.overlaps}[name]
        integrals = [
            _integral(term, own, i, is_overlap=is_overlap) for i, own in enumerate(run.times)
        ]
        samples = {
            id(truth): np.array([terms_of(truth).sum() for terms_of in integrals])
            for truth in (run.coarse, run.fine)
        }
        for index in (np.nan_to_num(found.intensity).argmax(), 1, -1):
            weights = np.exp(1j * found.frequency[index] * t)
            if is_overlap:
                weights *= (1 - s) * np.cos(np.pi * s) + np.sin(np.pi * s) / np.pi
                weights *= np.where(s == 0, 0.5, 1) * t[1] / (np.pi * units.action)
            else:
                hann = np.hanning(t.size) / np.hanning(t.size).sum()
                weights = hann * (weights - hann @ weights)
            terms = {key: weights * own for key, own in samples.items()}
            intensities = {
                key: own.real if is_overlap else abs(own.sum()) ** 2 for key, own in terms.items()
            }
            for part, truths in (("amplitude", terms), ("intensity", intensities)):
                yield from run.compare(
                    "spectrum",
                    f"{part} of {name} at {index}",
                    getattr(found, part)[index],
                    getattr(found, f"{part}_bound")[index],
                    lambda truth, truths=truths: truths[id(truth)],
                )


_CHECKS = (_waves, _masses, _absorbed, _integrals, _momenta, _spectra)


def _levels(case: Case, spectrum: Any) -> Iterator[Comparison]:
    units = case.units
    (coarse, coarse_states), (fine, states) = (reference.levels(case, r) for r in (COARSE, FINE))
    for n in range(case.levels):
        error = abs((spectrum.energies[n] - case.offset) / units.energy - fine[n])
        uncertainty = abs(coarse[n] - fine[n]) + _ROUNDING * (1 + abs(fine[n]))
        if np.isfinite(bar := spectrum.bounds[n] / units.energy):
            yield Comparison("energy", f"{n}", error, bar, uncertainty)
        if np.isfinite(bar := spectrum.state_bounds[n]):
            nodes = units.x(np.linspace(*case.ends, 100))
            error, uncertainty = _distance(
                case, lambda x, n=n: spectrum.states(x)[n], nodes, coarse_states[n], states[n]
            )
            yield Comparison("eigenstate", f"{n}", error, bar, uncertainty)
