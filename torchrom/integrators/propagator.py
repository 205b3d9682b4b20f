"""Many steps of a small linear model at once, by powers of its one-step matrix."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrom.integrators.system import Dynamics
from torchrom.linalg.blocks import multiply
from torchrom.linalg.caching import Map
from torchrom.linalg.generators import DenseGenerator

#: A product with one vector waits for memory, and takes as long as this many vectors of a large batch.
_LONE_VECTOR = 3.5


class Propagator:
    """Holds P^stride, its square, the square of that, and so on, as far as they have paid off.

    The largest power marches through time. The smaller ones fill in the wanted steps between its stops,
    all stops in one batch, which is several times faster than one product after another.
    """

    def __init__(self, dynamics: Dynamics, stepper: Callable[[Dynamics], Map]) -> None:
        assert isinstance(dynamics.generator, DenseGenerator)
        identity = dynamics.generator.identity
        step = stepper(replace(dynamics, forcing=None))(identity)
        self._affine = dynamics.forcing is not None
        if self._affine:  # A constant 1 joins the state, and carries the forcing.
            offset = stepper(dynamics)(torch.zeros_like(identity[:, :1]))
            step = torch.cat([pad(step, (0, 1)), pad(offset, (0, 1), value=1.0)], 1)
        self._step = step.mT.contiguous()
        self._stride, self._powers = 1, [self._step]

    def _extend(self, steps: list[int], batch: int, rollouts: float) -> None:
        """Square for as long as the products saved in `rollouts` such rollouts outweigh the cost."""
        blocks, size = self._step.shape[:2]
        # In units of one vector of a large batch. Below about 2e5 entries the call itself is the cost.
        call = 2e5 / (blocks * size**2)
        product, squaring = max(batch, _LONE_VECTOR) + call, size + call
        common = math.gcd(*steps) or 1
        if common % self._stride:
            self._stride, self._powers = 1, [self._step]
        saved = rollouts * steps[-1] * product
        odd = common // (common & -common)
        if self._stride == 1 and odd > 1 and saved / common > squaring:
            self._stride, self._powers = odd, [torch.linalg.matrix_power(self._step, odd)]
        while True:
            reach = self._stride << len(self._powers)
            # Past the spacing of the outputs, a squaring saves no arithmetic, only waiting.
            gain = product if reach <= common else product - batch
            if 8 * reach > steps[-1] > 0 and reach > common:
                return
            if rollouts * (steps[-1] // reach) * gain <= squaring:
                return
            self._powers.append(self._powers[-1] @ self._powers[-1])

    def prepare(self, steps: list[int], batch: int = 1, rollouts: float = 1) -> None:
        # The powers outlive this call, so they must be usable outside inference mode.
        tracked = torch.is_grad_enabled() and self._step.requires_grad
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            self._extend(steps, batch, rollouts)

    def __call__(self, state: Tensor, steps: list[int]) -> Tensor:
        """The states `(block, step, batch, m)` after each of the increasing numbers of steps.

        `prepare` must have been called with these steps.
        """
        blocks, batch = state.shape[:2]
        counts, top = [n // self._stride for n in steps], len(self._powers) - 1
        state = pad(state, (0, 1), value=1.0) if self._affine else state
        known = sorted({n >> top for n in counts})
        stops, position, largest = [], 0, self._powers[top].mT
        for stop in known:
            for _ in range(stop - position):
                state = multiply(state, largest)
            stops.append(state)
            position = stop
        states = torch.stack(stops, 1)
        for level in reversed(range(top)):
            wanted = sorted({n >> level for n in counts})
            if not any(n & 1 for n in wanted):
                known = wanted
                continue
            parent = {n: i for i, n in enumerate(known)}
            states = states[:, [parent[n >> 1] for n in wanted]]
            odd = [i for i, n in enumerate(wanted) if n & 1]
            moved = multiply(states[:, odd].flatten(1, 2), self._powers[level].mT)
            states[:, odd] = moved.view(blocks, len(odd), batch, -1)
            known = wanted
        return states[..., :-1] if self._affine else states
