"""Exact integration of the linear part."""

from torch import Tensor

from torchrom.integrators.base import Integrator
from torchrom.integrators.system import Dynamics, System
from torchrom.linalg.caching import Map


class Exponential(Integrator):
    """Exact for a linear equation, at any step. With a nonlinear term it is Krogstad's fourth-order
    exponential Runge-Kutta method, whose step the stiffness of the linear part does not limit."""

    reach = 0.5
    explicit = False

    def stepper(self, dynamics: Dynamics, dt: float) -> Map:
        generator, remainder = dynamics.generator, dynamics.remainder
        if dynamics.homogeneous:
            return generator.exponential(dt, 0)
        if dynamics.nonlinear is None:
            forced = generator.exponential(dt, 1)
            return lambda z: forced(z, dt * remainder(z))
        half, whole = generator.exponential(dt / 2, 2), generator.exponential(dt, 3)

        def step(z: Tensor) -> Tensor:
            k1 = dt * remainder(z)
            k2 = dt * remainder(half(z, k1 / 2))
            k3 = dt * remainder(half(z, k1 / 2, k2 - k1))
            k4 = dt * remainder(whole(z, k1, 2 * (k3 - k1)))
            middle = k2 + k3
            return whole(z, k1, 2 * middle - 3 * k1 - k4, 4 * (k1 - middle + k4))

        return step

    def _fastest_rate(self, system: System, state: Tensor | None) -> float:
        if system.is_linear or state is None:
            return 0.0
        return system._jacobian_eigenvalues(state, lambda dynamics: dynamics.remainder, 40).abs().max().item()
