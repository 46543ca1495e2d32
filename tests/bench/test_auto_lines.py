"""The benchmark `auto` cuts off a basis that has lost, however it was started."""

import signal
import threading

import pytest

from jaxschro.bench.sweeps import auto
from jaxschro.bench.sweeps.cases import WELL_MAP


@pytest.mark.parametrize("handler", [signal.SIG_IGN, signal.default_int_handler])
def test_a_loser_is_cut_off_in_the_background_too(handler):
    """A shell lets a job in the background ignore SIGINT."""
    results = WELL_MAP.thinned(1).solve()

    def program(basis):
        if basis == "splines":
            threading.Event().wait(30)
        return results

    previous = signal.signal(signal.SIGINT, handler)
    try:
        entry, _ = auto.against_every_basis(lambda: {"well": program}, 1)
        assert signal.getsignal(signal.SIGINT) == handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert "splines over" in entry["details"]["auto"]
