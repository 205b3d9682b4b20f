"""GPUs that are not there, so that a test on the CPU fails where code would mix devices.

Under `pretending()` a tensor that is made on or moved to "cuda:N" stays in main memory, and its storage is
marked with N. It reports that device, its results inherit the mark, and what CUDA refuses is refused.
This shows nothing of CUDA's numerics, memory, speed or missing kernels, and it uses private parts of torch.
"""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

#: Kernels that take their arguments from any devices.
_CROSSING = {"copy_", "set_", "expand_as", "view_as", "reshape_as"}
#: Kernels whose second argument, the indices, may stay on the CPU.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
#: Functions that only look at their arguments.
_UNTOUCHED = {"__set__", "device", "_has_compatible_shallow_copy_type"}
_SPARSE_FACTORIES = {"sparse_coo_tensor", "sparse_csr_tensor"}


@dataclass
class Machine:
    """A place is the number of a GPU, or None for the CPU.

    Attributes:
        count: How many GPUs there are. A test may change it.
        computed: The GPUs on which a kernel has run.
        synchronized: The GPUs that have been waited for.
    """

    count: int = 2
    current: int = 0
    computed: set = field(default_factory=set)
    synchronized: set = field(default_factory=set)
    # What the function that is running tells its kernels.
    home: int | None = None
    strict: bool = True
    marking: bool = True

    def place(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        if device.type != "cuda":
            return None
        number = self.current if device.index is None else device.index
        if number >= self.count:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return number

    @contextmanager
    def within(self, home=None, strict=True, marking=True):
        before = self.home, self.strict, self.marking
        self.home, self.strict, self.marking = home, strict, marking
        try:
            yield
        finally:
            self.home, self.strict, self.marking = before


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        if tensor.layout != torch.strided:
            with _disable_current_modes(), torch.no_grad():
                tensor = tensor._values() if tensor.layout == torch.sparse_coo else tensor.values()
        return tensor.untyped_storage()


def _place(tensor):
    return getattr(_storage(tensor), "pretended_gpu", None)


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _marked(result, place):
    for tensor in _tensors(result):
        _storage(tensor).pretended_gpu = place
    return result


def _first_gpu(tree):
    return next((place for place in map(_place, _tensors(tree)) if place is not None), None)


def _device(place):
    return torch.device("cpu") if place is None else torch.device("cuda", place)


class _Functions(TorchFunctionMode):
    """Answers questions about devices, and keeps the word "cuda" away from torch."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, *args)
        if name in _UNTOUCHED or name == "_parse_to":
            return function(*args, **kwargs)
        subject = args[0] if args and isinstance(args[0], Tensor) else None
        if subject is not None:
            if name in ("to", "cpu", "cuda", "as_tensor", "type_as"):
                return self._transfer(name, *args, **kwargs)
            self._refuse_misuse(name, args, kwargs)
        if kwargs.get("device") is not None:
            place, kwargs["device"] = self.machine.place(kwargs["device"]), "cpu"
            if place is not None and kwargs.get("generator") is not None:
                raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        elif name in ("new_tensor", "__deepcopy__") or name in _SPARSE_FACTORIES:
            place = _first_gpu((args, kwargs)) if subject is None or name != "new_tensor" else _place(subject)
        elif name in ("tensor", "as_tensor") and subject is None:
            place = None
        else:
            with self.machine.within(_first_gpu((args, kwargs))):
                return function(*args, **kwargs)
        with self.machine.within(marking=False):
            result = function(*args, **kwargs)
            if place is not None and name == "as_tensor":  # It may share the memory of an array.
                result = result.clone()
        return _marked(result, place)

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name not in ("device", "is_cuda", "is_cpu") or (place := _place(tensor)) is None:
            return getter(tensor)
        return _device(place) if name == "device" else name == "is_cuda"

    def _refuse_misuse(self, name, args, kwargs):
        if name in ("numpy", "__array__") and _place(args[0]) is not None and not kwargs.get("force"):
            raise TypeError("can't convert cuda device type tensor to numpy. Use Tensor.cpu() first.")
        if name in ("__getitem__", "__setitem__"):
            gpu = _first_gpu([index for index in _tensors(args[1]) if index.ndim])
            if gpu not in (None, _place(args[0])):
                raise RuntimeError("indices should be either on cpu or on the same device as the tensor")

    def _transfer(self, name, tensor, *wishes, copy=False, **named):
        place = {"cpu": None, "cuda": self.machine.current}.get(name, _place(tensor))
        dtype = tensor.dtype
        for wish in (*wishes, *named.values()):
            if isinstance(wish, Tensor):
                place, dtype = _place(wish), wish.dtype
            elif isinstance(wish, torch.dtype):
                dtype = wish
            elif isinstance(wish, str | torch.device) or type(wish) is int:
                place = self.machine.place(wish)
        with self.machine.within(marking=False):
            result = tensor.to(dtype=dtype, copy=copy or place != _place(tensor))
        return _marked(result, place)


class _Kernels(TorchDispatchMode):
    """Holds each kernel's arguments to one device, and marks its results with it."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_dispatch__(self, kernel, types, args=(), kwargs=None):
        machine, name, kwargs = self.machine, kernel.overloadpacket.__name__, kwargs or {}
        with torch._C.DisableTorchFunction():
            if not machine.marking or name in _CROSSING:
                return kernel(*args, **kwargs)
            operands = _tensors((args[0], args[2:]) if name in _INDEXING else (args, kwargs))
            # A single number on the CPU goes with any device, unless it is written to or joined.
            places = {
                _place(tensor)
                for position, tensor in enumerate(operands)
                if tensor.ndim
                or _place(tensor) is not None
                or name in ("cat", "stack")
                or (position == 0 and name.endswith("_"))
            }
            if len(places) > 1 and machine.strict and name != "fill_":
                found = " and ".join(sorted(str(_device(place)) for place in places))
                raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got {found}")
            place = _first_gpu(operands) if operands and name != "lift_fresh" else machine.home
            result = kernel(*args, **kwargs)
            if place is None or name == "fill_":
                return result
            machine.computed.add(place)
            return _marked(result, place)


@contextmanager
def pretending(count=2):
    """Yield a `Machine` with so many GPUs."""
    import lightning  # noqa: F401  (These two look for real GPUs when they are imported.)
    import torch._dynamo

    machine = Machine(count)
    parse_to, run_backward = torch._C._nn._parse_to, torch.autograd._engine_run_backward

    def parse_pretended(*args, **kwargs):  # `Module.to(tensor)` would read the true device.
        like = args and isinstance(args[0], Tensor)
        return parse_to(args[0].device, args[0].dtype) if like else parse_to(*args, **kwargs)

    def backward(outputs, *args, **kwargs):  # Its C++ side makes tensors that know nothing of the marks.
        with _Functions(machine), machine.within(_first_gpu(outputs), strict=False):
            return run_backward(outputs, *args, **kwargs)

    def select(device):
        machine.current = machine.place(device)

    @contextmanager
    def selected(device):
        before = machine.current
        select(device)
        try:
            yield
        finally:
            machine.current = before

    def synchronize(device=None):
        machine.synchronized.add(machine.current if device is None else machine.place(device))

    answers = {
        "is_available": True,
        "is_initialized": True,
        "is_current_stream_capturing": False,
        "mem_get_info": (2**33, 2**33),
        "memory_allocated": 0,
        "memory_reserved": 0,
        "get_device_capability": (7, 0),
        "get_rng_state_all": [],
        **dict.fromkeys(("set_rng_state_all", "manual_seed_all", "empty_cache")),
    }
    cuda = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    cuda |= {"device_count": lambda: machine.count, "current_device": lambda: machine.current}
    cuda |= {"set_device": select, "device": selected, "synchronize": synchronize}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **cuda))
        stack.enter_context(mock.patch.object(torch._C._nn, "_parse_to", parse_pretended))
        stack.enter_context(mock.patch.object(torch.autograd, "_engine_run_backward", backward))
        # A checkpoint looks at its tensors from within a function, where they admit to being on the CPU.
        checks = checkpoint._allowed_determinism_checks_to_fns
        stack.enter_context(mock.patch.dict(checks, default=lambda tensor: (tensor.shape, tensor.dtype)))
        stack.enter_context(_Kernels(machine))
        stack.enter_context(_Functions(machine))
        yield machine
