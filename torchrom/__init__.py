"""Space-local reduced-order models of advection-dominated flows."""

from torchrom import metrics
from torchrom.bases import TiledBasis, pod
from torchrom.data import Patches, Snapshots
from torchrom.errors import AccuracyWarning, InputError, InstabilityError, TorchromError
from torchrom.grid import Grid
from torchrom.integrators import RK4, CrankNicolson, Exponential, GaussLegendre, Integrator
from torchrom.models import ReducedModel, coarse_model, fourier_model, galerkin
from torchrom.problems import AdvectionDiffusion, Burgers, KdV, Kolmogorov, Problem

__version__ = "0.1.0"
