"""Space-local reduced-order models of advection-dominated flows."""

from torchrom import metrics
from torchrom.bases import TiledBasis, pod
from torchrom.closures import ConvClosure, StencilClosure
from torchrom.data import Patches, Snapshots
from torchrom.data.readers import read_array, read_operator, read_snapshots
from torchrom.errors import AccuracyWarning, InputError, InstabilityError, TorchromError
from torchrom.export import to_xarray, write_fields
from torchrom.fast_terms.declared import Local
from torchrom.flow_maps import flow_map
from torchrom.flows import Kolmogorov, fourier_model
from torchrom.grid import Grid
from torchrom.integrators import RK4, CrankNicolson, Exponential, GaussLegendre, Integrator, Magnus
from torchrom.learning import learn
from torchrom.models import ReducedModel, coarse_model, galerkin
from torchrom.pde import PDE
from torchrom.problems import AdvectionDiffusion, Burgers, KdV, Problem
from torchrom.storage import load, save

__version__ = "0.2.0"

__all__ = [
    "PDE",
    "RK4",
    "AccuracyWarning",
    "AdvectionDiffusion",
    "Burgers",
    "ConvClosure",
    "CrankNicolson",
    "Exponential",
    "GaussLegendre",
    "Grid",
    "InputError",
    "InstabilityError",
    "Integrator",
    "KdV",
    "Kolmogorov",
    "Local",
    "Magnus",
    "Patches",
    "Problem",
    "ReducedModel",
    "Snapshots",
    "StencilClosure",
    "TiledBasis",
    "TorchromError",
    "coarse_model",
    "flow_map",
    "fourier_model",
    "galerkin",
    "learn",
    "load",
    "metrics",
    "pod",
    "read_array",
    "read_operator",
    "read_snapshots",
    "save",
    "to_xarray",
    "write_fields",
]
