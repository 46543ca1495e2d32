"""The choices that are compiled in."""

import equinox as eqx


class Options(eqx.Module):
    estimate: str = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    block: int = eqx.field(static=True)  # steps in a block
    # Loops shaped for a CPU's cache and dispatch. They are faster there, but not differentiable.
    fused: bool = eqx.field(static=True, default=False)
    with_shares: bool = eqx.field(static=True, default=False)

    @property
    def paper(self) -> bool:
        return self.estimate in ("all", "paper")

    @property
    def bound(self) -> bool:
        return self.estimate in ("all", "bound")
