"""Arnoldi's method, for the outer eigenvalues of a linear map and for solving with one."""

import torch
from torch import Tensor

from torchrom.errors import InstabilityError
from torchrom.linalg.caching import Map


def _arnoldi(apply: Map, start: Tensor, steps: int, weigh: Map | None = None) -> tuple[Tensor, Tensor]:
    """Rows that span the Krylov space of `start` `(1, size)`, and the Hessenberg matrix.

    The rows are orthonormal in the inner product x·weigh(y).
    """
    rows = start.new_zeros(steps + 1, start.shape[1])
    hessenberg = start.new_zeros(steps + 1, steps)
    image = weigh(start) if weigh else start
    images, length = rows if image is start else torch.zeros_like(rows), (start * image).sum().sqrt()
    rows[0], images[0] = start[0] / length, image[0] / length
    for j in range(steps):
        vector, known = apply(rows[j : j + 1]), rows[: j + 1]
        for _ in range(2):
            overlap = vector @ images[: j + 1].T
            vector = vector - overlap @ known
            hessenberg[: j + 1, j] += overlap[0]
        image = weigh(vector) if weigh else vector
        length = (vector * image).sum().clamp(min=0).sqrt()
        hessenberg[j + 1, j] = length
        if length <= torch.finfo(start.dtype).eps ** 0.5 * hessenberg[:, j].norm():
            return known, hessenberg[: j + 2, : j + 1]
        rows[j + 1] = vector[0] / length
        if images is not rows:
            images[j + 1] = image[0] / length
    return rows[:-1], hessenberg


@torch.no_grad()
def outer_eigenvalues(apply: Map, start: Tensor, steps: int, weigh: Map | None = None) -> Tensor:
    """Ritz values. They reach the rim of the spectrum first, from inside."""
    hessenberg = _arnoldi(apply, start, min(steps, start.shape[1]), weigh)[1]
    return torch.linalg.eigvals(hessenberg[:-1].cpu())


@torch.no_grad()
def fastest_growth(apply: Map, start: Tensor, steps: int, weigh: Map | None = None) -> float:
    """A lower bound of the largest ⟨x, apply(x)⟩/⟨x, x⟩, as a share of the size of the map."""
    hessenberg = _arnoldi(apply, start, min(steps, start.shape[1]), weigh)[1][:-1].cpu()
    size = torch.linalg.matrix_norm(hessenberg, 2).item()
    return torch.linalg.eigvalsh(hessenberg + hessenberg.T)[-1].item() / (2 * size or 1.0)


def gmres(apply: Map, right_sides: Tensor) -> Tensor:
    """Solve apply(x) = b for each row b, where `apply` is a differentiable linear function."""
    with torch.no_grad():
        solution = torch.cat([_restarted(apply, row[None]) for row in right_sides])
    if not torch.is_grad_enabled() or not (residual := right_sides - apply(solution)).requires_grad:
        return solution

    def adjoint(gradient: Tensor) -> Tensor:
        with torch.enable_grad():
            point = torch.zeros_like(gradient[:1], requires_grad=True)
            image = apply(point)
        return gmres(lambda x: torch.autograd.grad(image, point, x, retain_graph=True)[0], gradient.detach())

    # The implicit function theorem: dx = A⁻¹ d(b − Ax), with x held fixed on the right.
    residual.register_hook(adjoint)
    return solution + (residual - residual.detach())


def _restarted(apply: Map, right_side: Tensor) -> Tensor:
    solution = torch.zeros_like(right_side)
    tolerance = 100 * torch.finfo(right_side.dtype).eps * right_side.norm()
    previous = float("inf")
    for _ in range(200):
        residual = right_side - apply(solution)
        size = residual.norm().item()
        if size <= tolerance or previous / 2 < size <= 1000 * tolerance:
            return solution
        previous = size
        rows, hessenberg = _arnoldi(apply, residual, min(20, residual.shape[1]))
        solution = solution + size * torch.linalg.pinv(hessenberg)[:, 0] @ rows
    raise InstabilityError(
        "The linear solve of the implicit step did not converge. Take a smaller dt, or give the operator "
        "as a sparse matrix, which is factorized."
    )
