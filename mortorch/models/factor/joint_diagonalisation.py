"""Joint diagonalisation of symmetric matrices by Jacobi rotations."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mortorch._utils.compilation import compiled
from mortorch.errors import counted, warn

Array = NDArray[np.float64]


def joint_diagonalisation(matrices: Tensor, sweeps: int = 500) -> tuple[Tensor, Tensor]:
    """The orthogonal B that minimises the off-diagonal squares of all B' Q B, for Q [..., matrix, n, n].

    Returns the diagonals and B. A rotation changes two rows and columns only, which is too little
    work for a tensor operation, so the sweeps are compiled loops on the CPU.
    """
    basis = torch.linalg.eigh(matrices.sum(-3)).eigenvectors
    rotated = (basis.mT[..., None, :, :] @ matrices @ basis[..., None, :, :]).movedim(-3, -1)
    stacks, axes = (values.detach().cpu().double().contiguous().numpy() for values in (rotated, basis.mT))
    converged = [_sweep(stacks[fit], axes[fit], sweeps) for fit in np.ndindex(basis.shape[:-2])]
    if not all(converged):
        warn(f"the joint diagonalisation did not converge in {counted(sweeps, 'sweep')}")
    return torch.from_numpy(stacks).to(matrices).diagonal(dim1=-3, dim2=-2), torch.from_numpy(axes).to(matrices).mT


@compiled(fastmath=True)
def _sweep(stack: Array, axes: Array, sweeps: int) -> bool:
    """Rotates the matrices [n, n, matrix] and the axes [axis, n] in place. Returns whether they converged."""
    size, _, count = stack.shape
    rows, reached = stack.reshape(size, size * count), 0.0
    for _ in range(sweeps):
        for i in range(size):
            for j in range(i):
                sine = cosine = 0.0
                for k in range(count):
                    gap, off = stack[i, i, k] - stack[j, j, k], 2 * stack[i, j, k]
                    sine, cosine = sine + 2 * gap * off, cosine + gap**2 - off**2
                angle = math.atan2(sine, cosine) / 4
                cosine, sine = math.cos(angle), math.sin(angle)
                _rotate(axes, i, j, cosine, sine)
                _rotate(rows, i, j, cosine, sine)
                for row in range(size):
                    _rotate(stack[row], i, j, cosine, sine)
        before, reached = reached, 0.0
        for i in range(size):
            reached += (stack[i, i] ** 2).sum()
        if reached - before <= 1e-11 * before:
            return True
    return False


@compiled(fastmath=True, inline="always")
def _rotate(rows: Array, i: int, j: int, cosine: float, sine: float) -> None:
    for k in range(rows.shape[1]):
        first, second = rows[i, k], rows[j, k]
        rows[i, k], rows[j, k] = cosine * first + sine * second, cosine * second - sine * first
