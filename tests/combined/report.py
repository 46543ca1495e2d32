"""The summary of many cases."""

from collections.abc import Sequence

from combined.checks import Verdict


def faults_of(verdict: Verdict) -> str:
    return "\n    ".join([str(verdict.case), *verdict.faults])


def summary(verdicts: Sequence[Verdict]) -> str:
    assured = sum(verdict.assured for verdict in verdicts)
    faulty = [verdict.case.seed for verdict in verdicts if verdict.faults]
    unchecked = [verdict.case.seed for verdict in verdicts if not verdict.is_checked]
    lines = [
        f"{assured} of {len(verdicts)} cases ended assured ({assured / len(verdicts):.0%})",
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
