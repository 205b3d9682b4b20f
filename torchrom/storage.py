"""Saving and loading models and bases, without pickle.

A file describes a tree of parts. Each part is a name from `_PARTS` and the arguments of its constructor,
so these names and arguments are the file format: renaming one needs a new version and a migration.
"""

import inspect
import os
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchrom._checks import existing_device
from torchrom._tensor_files import read_tensors, write_tensors
from torchrom.bases.base import Basis
from torchrom.bases.flow import CurlBasis, FourierBasis
from torchrom.bases.resampling import Resampling, StreamResampling
from torchrom.bases.tiled import TiledBasis
from torchrom.closures import ConvClosure, StencilClosure
from torchrom.errors import InputError
from torchrom.grid import Grid
from torchrom.integrators import RK4, CrankNicolson, Exponential, GaussLegendre, Integrator
from torchrom.linalg.blocks import BlockCirculant, BlockSparse
from torchrom.linalg.caching import Map
from torchrom.linalg.sparse import SparseMatrix
from torchrom.models.convection import LatticeConvection
from torchrom.models.quadratic import CellTensors
from torchrom.models.reduced import ReducedModel
from torchrom.models.terms import CoarseTerm, DecodedTerm
from torchrom.problems.navier_stokes import Convection, Friction
from torchrom.problems.waves import SplitConvection
from torchrom.tiling import SampledWindow

FORMAT_VERSION = 1

_PARTS: dict[str, type] = {
    "model": ReducedModel,
    "grid": Grid,
    "window": SampledWindow,
    "tiled basis": TiledBasis,
    "curl basis": CurlBasis,
    "fourier basis": FourierBasis,
    "resampling": Resampling,
    "stream resampling": StreamResampling,
    "sparse matrix": SparseMatrix,
    "block sparse": BlockSparse,
    "block circulant": BlockCirculant,
    "friction": Friction,
    "decoded term": DecodedTerm,
    "coarse term": CoarseTerm,
    "cell tensors": CellTensors,
    "lattice convection": LatticeConvection,
    "staggered convection": Convection,
    "split convection": SplitConvection,
    "rk4": RK4,
    "crank-nicolson": CrankNicolson,
    "gauss-legendre": GaussLegendre,
    "exponential": Exponential,
    "stencil closure": StencilClosure,
    "conv closure": ConvClosure,
}
_NAMES = {kind: name for name, kind in _PARTS.items()}
#: The constructor arguments that may hold a user's own code, and the argument of `load` that brings it back.
_OWN_CODE = {"closure": "closure", "function": "nonlinear", "integrator": "integrator"}


def save(model: ReducedModel | Basis, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model or a basis to one safetensors file.

    Of your own closure, nonlinear term or integrator only the weights are stored; see `load`.
    """
    if not isinstance(model, ReducedModel | Basis):
        raise InputError(
            f"save takes a model or a basis and then a path, but got {type(model).__name__} first."
        )
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    tensors: dict[str, Tensor] = {}
    dtype = str(model._like.dtype).removeprefix("torch.")
    root = _describe(model, "root", tensors)
    write_tensors(path, tensors, {"version": FORMAT_VERSION, "dtype": dtype, "root": root})


def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    closure: nn.Module | None = None,
    nonlinear: Map | None = None,
    integrator: Integrator | None = None,
) -> Any:
    """Read the model or basis that `save` wrote. No code is read from the file.

    If the model was made with your own `closure`, `nonlinear` term or `integrator`, pass a like one here,
    and it receives the stored weights.
    """
    tensors, description = read_tensors(path)
    if not isinstance(description, dict) or "root" not in description:
        raise InputError(f"{path} holds no model or basis. Give a file that torchrom.save wrote.")
    if description["version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {description['version']}, but this torchrom reads up to "
            f"{FORMAT_VERSION}. Upgrade torchrom."
        )
    given = {"closure": closure, "nonlinear": nonlinear, "integrator": integrator}
    own = {name: code for name, code in given.items() if code is not None}
    dtype = getattr(torch, description["dtype"])
    result = _build(description["root"], tensors, own, dtype).to(existing_device(device), dtype)
    if own:
        raise InputError(f"{path} needs no {' or '.join(own)} of your own. Leave that argument out.")
    if isinstance(result, ReducedModel) and result.closure is not None:
        result = result.with_closure(result.closure.eval())
    return result


def _describe(value: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Tensor):
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, list | tuple):
        return [_describe(item, f"{name}.{i}", tensors) for i, item in enumerate(value)]
    role, node = name.rpartition(".")[2], dict[str, Any]()
    if type(value) in _NAMES:
        parameters = inspect.signature(type(value)).parameters.values()
        named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        arguments = {key: _argument(value, key) for key in named}
        node["part"] = _NAMES[type(value)]
        node["arguments"] = {
            key: _describe(item, f"{name}.{key}", tensors) for key, item in arguments.items()
        }
    elif role in _OWN_CODE:
        node["own"], node["name"] = _OWN_CODE[role], getattr(value, "__name__", type(value).__name__)
    else:
        raise InputError(
            f"The model's {role}, a {type(value).__name__}, cannot be saved. Save its state_dict."
        )
    if isinstance(value, nn.Module) and ("own" in node or role == "closure"):
        node["weights"] = {
            key: _describe(t, f"{name}.weights.{key}", tensors) for key, t in value.state_dict().items()
        }
    return node


def _argument(part: Any, key: str) -> Any:
    if key == "window" and callable(part.window):
        return SampledWindow(part.tiling.profiles)
    return getattr(part, key) if hasattr(part, key) else getattr(part, f"_{key}")


def _build(node: Any, tensors: dict[str, Tensor], own: dict[str, Any], dtype: torch.dtype) -> Any:
    if isinstance(node, list):
        return [_build(item, tensors, own, dtype) for item in node]
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        return tensors[node["tensor"]]
    if "own" in node:
        if node["own"] not in own:
            raise InputError(
                f"This model was made with your own {node['name']}, and files hold no code. "
                f"Pass it in: load(path, {node['own']}=...)."
            )
        part = own.pop(node["own"])
    elif node["part"] in _PARTS:
        part = _PARTS[node["part"]](
            **{k: _build(v, tensors, own, dtype) for k, v in node["arguments"].items()}
        )
    else:
        raise InputError(
            f"The file holds a part that this torchrom lacks, {node['part']!r}. Upgrade torchrom."
        )
    if isinstance(part, Basis) or "weights" in node:
        part.to(dtype)
    if "weights" in node:
        try:
            part.load_state_dict({key: tensors[item["tensor"]] for key, item in node["weights"].items()})
        except RuntimeError as error:
            raise InputError(f"The stored weights do not fit. Build it as it was saved. {error}") from None
    return part
