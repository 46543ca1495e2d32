"""The choices that are compiled in."""

from typing import Any

from jaxschro.backend.arrays import namespace
from jaxschro.backend.structs import static, struct

PANEL = 8  # steps that one polynomial in time spans


@struct
class Options:
    estimate: str = static()
    solver: str = static()
    block: int = static()  # steps in a block
    # Loops shaped for a CPU's cache and dispatch. They are faster there, but not differentiable.
    fused: bool = static(default=False)
    with_shares: bool = static(default=False)
    order: int = static(default=2)  # on static data
    panels: bool = static(default=False)  # or else the solution is linear between two levels

    @property
    def paper(self) -> bool:
        return self.estimate in ("all", "paper")

    @property
    def bound(self) -> bool:
        return self.estimate in ("all", "bound")

    @property
    def grain(self) -> int:
        """The steps that are measured as one."""
        return PANEL if self.panels else 1

    @property
    def slots(self) -> int:
        """The waves that a call can save on its way. They take twice the memory of its levels."""
        return 2 * self.block

    def steps_in_block(self, left: Any) -> Any:
        """Returns the steps of the next block, so that a whole panel is `left` for the last."""
        xp = namespace(left)
        return xp.where(left > self.block, xp.minimum(self.block, left - self.grain), left)


def block_for(capacity: int) -> int:
    """Long meshes take fewer time levels at once, which bounds their memory."""
    return 32 if capacity <= 16_384 else 16 if capacity <= 524_288 else 8
