"""Modules that keep factorizations and other values derived from their buffers."""

import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")
Map = Callable[[Tensor], Tensor]


def fingerprint(tensor: Tensor) -> Hashable:
    """Changes when the tensor is replaced or edited."""
    # Fused optimizers and edits of `.data` leave the version as it is.
    if isinstance(tensor, nn.Parameter) and tensor.layout == torch.strided:
        return id(tensor), zlib.crc32(tensor.detach().cpu().contiguous().numpy().data)
    return id(tensor), 0 if tensor.is_inference() else tensor._version


class CachingModule(nn.Module):
    """Derived values are rebuilt after a move, a cast, a copy, `load_state_dict` or an in-place edit.

    Buffers hold only real, strided tensors, which every part of torch can copy, cast and save. Complex
    symbols, CSR views and factorizations live in this cache.
    """

    def __init__(self) -> None:
        super().__init__()
        self._cache: dict[str, tuple[Hashable, Any]] = {}

    def _sources(self) -> Iterator[Tensor]:
        """The tensors that cached values are derived from."""
        return self.buffers()

    def _needs_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(source.requires_grad for source in self._sources())

    def _stamp(self, key: Hashable) -> Hashable:
        return key, tuple(map(fingerprint, self._sources()))

    def _holds(self, slot: str, key: Hashable = None) -> bool:
        return slot in self._cache and self._cache[slot][0] == self._stamp(key)

    def _cached(self, slot: str, build: Callable[[], T], key: Hashable = None) -> T:
        """The value in `slot`, built anew if `key` changed. A slot keeps only its latest value."""
        if self._needs_gradients():
            return build()
        if not self._holds(slot, key):
            self._cache.pop(slot, None)
            # Tensors made in inference mode could not take part in a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                self._cache[slot] = self._stamp(key), build()
        return self._cache[slot][1]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._cache.clear()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}
