"""Checks a range of seeds, and goes on after a fault."""

import argparse
import ast
import sys
import time

from combined.cases import draw
from combined.checks import check, check_every_way
from combined.report import faults_of, summary


def main() -> int:
    parser = argparse.ArgumentParser("python -m combined", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, help="included")
    parser.add_argument(
        "settings",
        nargs="*",
        help="of the solver, such as frame=fixed; by default every basis is tried",
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="describe every case")
    arguments = parser.parse_args()
    settings = dict(map(_setting, arguments.settings))
    verdicts = []
    for seed in range(arguments.first, arguments.last + 1):
        started = time.process_time()
        found = [check(draw(seed), **settings)] if settings else check_every_way(draw(seed))
        verdicts += found
        for verdict in found:
            if verdict.faults or arguments.verbose:
                print(faults_of(verdict), flush=True)
            if arguments.verbose:
                print(f"  {time.process_time() - started:.1f} s: {verdict.reason or 'ok'}")
                for comparison in verdict.comparisons:
                    if not comparison.is_checked:
                        print(f"  unchecked {comparison}")
    print(summary(verdicts))
    return any(verdict.faults for verdict in verdicts)


def _setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


if __name__ == "__main__":
    sys.exit(main())
