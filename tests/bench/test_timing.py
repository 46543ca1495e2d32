"""Programs are timed in turn, and each ratio comes from one round."""

from jaxschro.bench.timing import against_each


def test_several_programs_are_set_beside_the_same_runs_of_their_peer():
    peer, first, second = iter([8, 6, 30]), iter([4, 2, 5]), iter([1, 6, 10])
    entries = against_each(peer.__next__, [first.__next__, second.__next__], 3)
    assert list(entries) == [
        {"top": 8, "bottom": 4, "ratio": 3, "lowest": 2, "highest": 6},
        {"top": 8, "bottom": 6, "ratio": 3, "lowest": 1, "highest": 8},
    ]
