"""The pretended GPUs refuse planted mistakes, and let through what CUDA allows."""

import copy

import numpy as np
import pytest
import torch
from pretend_cuda import pretending

MISTAKES = {
    "a constant made on the CPU": lambda x: x + torch.ones(3),
    "a constant from NumPy": lambda x: x * torch.from_numpy(np.ones(3)),
    "a result keeps its device": lambda x: torch.fft.rfft(x.exp()[1:]).abs() + torch.ones(2),
    "two GPUs": lambda x: x + x.to("cuda:1"),
    "a product": lambda x: torch.eye(3) @ x,
    "a sparse product": lambda x: torch.eye(3).to_sparse() @ x[:, None],
    "a solve": lambda x: torch.linalg.solve(torch.eye(3), x),
    "joining a number": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "summing into a number": lambda x: torch.zeros(()).add_(x.sum()),
    "indices on the GPU": lambda x: torch.ones(3)[x.long()],
    "index_select": lambda x: x.index_select(0, torch.tensor([0])),
    "a module left behind": lambda x: torch.nn.Linear(3, 1)(x),
    "a generator of the CPU": lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    "NumPy": lambda x: np.asarray(x),
    "a GPU too many": lambda x: x.to("cuda:2"),
}
ALLOWED = {
    "a number on the CPU": lambda x: x * torch.tensor(2.0),
    "indices on the CPU": lambda x: x[torch.tensor([0, 2])],
    "a copy": lambda x: x.copy_(torch.ones(3)),
    "factories": lambda x: x.new_ones(3) + torch.zeros_like(x) + x.new_tensor([1, 2, 3]),
    "moves": lambda x: torch.ones(3).to(x) + torch.as_tensor(np.ones(3), device=x.device) + x.cpu().cuda(),
    "a module": lambda x: copy.deepcopy(torch.nn.Linear(3, 1).to(x))(x),
    "a gradient": lambda x: torch.autograd.grad(x.requires_grad_()[1:].square().sum(), x)[0] + x,
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_planted_mistake_is_caught(pretend_cuda, name):
    x = torch.ones(3, device="cuda")
    with pytest.raises((RuntimeError, TypeError), match="device"):
        MISTAKES[name](x)


@pytest.mark.parametrize("name", ALLOWED)
def test_what_cuda_allows_passes(pretend_cuda, name):
    assert ALLOWED[name](torch.ones(3, device="cuda")).device == torch.device("cuda:0")


def test_a_move_leaves_the_original_and_nothing_stays_patched():
    original = torch.ones(2)
    with pretending() as machine:
        assert original.to("cuda:1").mul_(2).cpu().tolist() == [2, 2]
        assert (original.device.type, original.tolist(), machine.computed) == ("cpu", [1, 1], {1})
    assert torch.cuda.is_available.__module__ == "torch.cuda"
