"""Modules that keep factorizations and other values derived from their buffers."""

import copy
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")
Map = Callable[[Tensor], Tensor]


def fingerprint(tensor: Tensor) -> Hashable:
    """Changes when the tensor is replaced or edited."""
    if not tensor.ndim:
        return tensor.item()
    # Fused optimizers and edits of `.data` leave the version as it is.
    if type(tensor) is not Tensor and isinstance(tensor, nn.Parameter) and tensor.layout == torch.strided:
        return id(tensor), zlib.crc32(tensor.detach().cpu().contiguous().numpy().data)
    return id(tensor), 0 if tensor.is_inference() else tensor._version  # noqa: SLF001


def leaves(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The tensors needing gradients that these were computed from."""
    pending, seen = [tensor.grad_fn for tensor in tensors], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def buffers_of(module: nn.Module) -> list[Tensor]:
    """`module.buffers()`, in a fifth of its time. Every look-up in a cache calls this."""
    parts = vars(module)
    found = [buffer for buffer in parts["_buffers"].values() if buffer is not None]
    for child in parts["_modules"].values():
        if child is not None:
            found += buffers_of(child)
    return found


class CachingModule(nn.Module):
    """Derived values are rebuilt after a move, a cast, a copy, `load_state_dict` or an in-place edit.

    Buffers hold only real, strided tensors, which every part of torch can copy, cast and save. Complex
    symbols, CSR views and factorizations live in this cache.
    """

    def __init__(self) -> None:
        super().__init__()
        self._cache: dict[str, tuple[Hashable, Any, list[Tensor]]] = {}

    def sources(self) -> Iterator[Tensor]:
        """The tensors that cached values are derived from."""
        return iter(buffers_of(self))

    def _identity(self) -> Hashable:
        """What else they depend on."""
        return None

    def cached(self, slot: str, build: Callable[[], T], key: Hashable = None) -> T:
        """The value in `slot`, built anew if `key` changed. A slot keeps only its latest value."""
        sources = list(self.sources())
        if torch.is_grad_enabled() and any(source.requires_grad for source in sources):
            return build()
        stamp = key, self._identity(), tuple(map(fingerprint, sources))
        if slot not in self._cache or self._cache[slot][0] != stamp:
            self._cache.pop(slot, None)
            # Tensors made in inference mode could not take part in a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                # Holding the sources keeps later tensors from taking their ids.
                self._cache[slot] = stamp, build(), sources
        return self._cache[slot][1]

    def forget(self) -> None:
        self._cache.clear()

    def variant(self, **changes: Any) -> Self:
        """A module that shares all parts with this one, except for the changed attributes."""
        twin = copy.copy(self)
        for registry in ("_modules", "_buffers", "_parameters"):
            vars(twin)[registry] = dict(vars(self)[registry])
        for name, value in changes.items():
            setattr(twin, name, value)
        return twin

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._cache.clear()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}
