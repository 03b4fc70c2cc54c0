"""Least-squares age effects and period indices of residual log rates [..., age, year]."""

import torch
from torch import Tensor

from mortorch.errors import warn
from mortorch.models.factor.sharing import Groups


def principal_axes(rows: Tensor, groups: Groups, order: int) -> Tensor:
    """The leading left singular vectors of each group's matrices, side by side: [..., group, row, order]."""
    if groups.individual and rows.shape[-1] < rows.shape[-2]:  # the smaller Gram matrix is faster
        right = torch.linalg.eigh(rows.mT @ rows).eigenvectors[..., -order:].flip(-1)
        return torch.nn.functional.normalize(rows @ right, dim=-2)
    vectors: Tensor = torch.linalg.eigh(groups.total(rows @ rows.mT, -3)).eigenvectors
    return vectors[..., -order:].flip(-1)


def regress(rows: Tensor, weight: Tensor, axes: Tensor, own: Groups) -> Tensor:
    """Weighted coefficients [..., group, column, order] of each column on axes [..., row, order]."""
    order = axes.shape[-1]
    outer = (axes[..., None] * axes[..., None, :]).flatten(-2)
    gram = own.total(weight.mT @ outer, -3).unflatten(-1, (order, order))
    moment = own.total((rows * weight).mT @ axes, -3)
    if order == 1:
        return moment / gram[..., 0].clamp(min=1e-300)
    return (torch.linalg.pinv(gram, hermitian=True) @ moment[..., None]).squeeze(-1)


def common_principal_axes(rows: Tensor, groups: Groups, order: int) -> Tensor:
    """Like `principal_axes`, by joint diagonalisation of the populations' Gram matrices (Kleinow 2015).

    The axes are ordered by the variance that they explain in the whole group.
    """
    axes = []
    for group in range(len(groups)):
        own = rows[..., groups.index == group, :, :]
        diagonal, basis = joint_diagonalisation(own @ own.mT)
        leading = diagonal.sum(-2).argsort(-1, descending=True)[..., None, :order]
        axes.append(basis.take_along_dim(leading, -1))
    return torch.stack(axes, -3)


def joint_diagonalisation(matrices: Tensor, sweeps: int = 500) -> tuple[Tensor, Tensor]:
    """The orthogonal B that minimises the off-diagonal squares of all B' Q B, for Q [..., matrix, n, n].

    Jacobi rotations of disjoint pairs, in round-robin order. Returns the diagonals and B.
    """
    size = matrices.shape[-1]
    basis = torch.linalg.eigh(matrices.sum(-3)).eigenvectors
    rotated = basis.mT[..., None, :, :] @ matrices @ basis[..., None, :, :]
    seats = list(range(size + size % 2))
    rounds = []
    for _ in range(len(seats) - 1):
        pairs = [pair for pair in zip(seats[: len(seats) // 2], reversed(seats), strict=False) if max(pair) < size]
        rounds.append(torch.tensor(pairs, dtype=torch.long, device=matrices.device).reshape(-1, 2).T)
        seats = [seats[0], seats[-1], *seats[1:-1]]
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device).expand_as(basis)
    for _ in range(sweeps):
        before = rotated.diagonal(dim1=-2, dim2=-1).square().sum((-2, -1))
        for i, j in rounds:
            gap, off = rotated[..., i, i] - rotated[..., j, j], 2 * rotated[..., i, j]
            angle = torch.atan2(2 * (gap * off).sum(-2), (gap**2 - off**2).sum(-2)) / 4
            rotation = identity.clone()
            rotation[..., i, i] = rotation[..., j, j] = angle.cos()
            rotation[..., j, i], rotation[..., i, j] = angle.sin(), -angle.sin()
            rotated = rotation.mT[..., None, :, :] @ rotated @ rotation[..., None, :, :]
            basis = basis @ rotation
        diagonal = rotated.diagonal(dim1=-2, dim2=-1)
        if (diagonal.square().sum((-2, -1)) - before <= 1e-11 * before).all():
            break
    else:
        warn(f"the joint diagonalisation did not converge in {sweeps} sweeps")
    return diagonal, basis
