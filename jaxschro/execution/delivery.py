"""What comes back from another process, on this machine or on a cluster."""

import pickle
import traceback
from dataclasses import replace

from jaxschro.results.outcome import Outcomes
from jaxschro.space.modal import ModalWaves, digest_of
from jaxschro.space.wave import Wave


class Delivery:
    """Dask would take a tuple or a dataclass apart, and its rows would not share their modes."""

    def __init__(self, solved: Outcomes, error: Exception | None = None) -> None:
        self.solved, self.error = solved, error and _portable(error)

    def rows(self, known: dict[str, Wave]) -> Outcomes:
        """Each delivery brings its own copy of a basis. Only the first is kept, in `known`."""
        kept: dict[int, Wave] = {}
        shared = dict(self.solved)
        for key, outcome in self.solved.items():
            if isinstance(waves := outcome.waves, ModalWaves):
                if id(waves.modes) not in kept:
                    kept[id(waves.modes)] = known.setdefault(digest_of(waves.modes), waves.modes)
                shared[key] = replace(outcome, waves=replace(waves, modes=kept[id(waves.modes)]))
        return shared


def _portable(error: Exception) -> Exception:
    """Pickling drops an error's traceback, and some errors do not survive it at all."""
    note = "On a worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return error
