"""The summary of many cases."""

from collections import Counter
from collections.abc import Sequence

from combined.checks import Verdict


def faults_of(verdict: Verdict) -> str:
    return "\n    ".join([f"{verdict.route}: {verdict.case}", *verdict.faults])


def shares(verdicts: Sequence[Verdict]) -> list[str]:
    """For each way of solving: how many rows ended assured, and in which basis."""
    lines = []
    for route in dict.fromkeys(verdict.route for verdict in verdicts):
        rows = [verdict for verdict in verdicts if verdict.route == route]
        bases = Counter(verdict.basis or "given mesh" for verdict in rows if verdict.assured)
        lines.append(f"{route}: {bases.total()} of {len(rows)} rows ended assured: {dict(bases)}")
    return lines


def summary(verdicts: Sequence[Verdict]) -> str:
    faulty = [verdict.case.seed for verdict in verdicts if verdict.faults]
    unchecked = sorted({verdict.case.seed for verdict in verdicts if not verdict.is_checked})
    lines = [
        *shares(verdicts),
        f"{len(faulty)} have faults: {faulty}",
        f"{len(unchecked)} have a number that the reference is too rough to check: {unchecked}",
        f"{'kind':12}{'checked':>9}{'unchecked':>11}{'outside':>9}  largest error / bar",
    ]
    pairs = [(c, verdict.case.seed) for verdict in verdicts for c in verdict.comparisons]
    for kind in sorted({c.kind for c, _ in pairs}):
        own = [(c, seed) for c, seed in pairs if c.kind == kind]
        ratios = [(c.error / c.bar, seed) for c, seed in own if c.is_checked and c.bar]
        checked, outside = sum(c.is_checked for c, _ in own), sum(c.is_outside for c, _ in own)
        largest = "{:.3g} (seed {})".format(*max(ratios)) if ratios else ""
        lines.append(f"{kind:12}{checked:9}{len(own) - checked:11}{outside:9}  {largest}")
    return "\n".join(lines)
