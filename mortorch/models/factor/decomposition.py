"""Least-squares age effects and period indices of residual log rates [..., age, year]."""

import torch
from torch import Tensor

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
    from mortorch.models.factor.joint_diagonalisation import joint_diagonalisation  # Numba is slow to import

    axes = []
    for group in range(len(groups)):
        in_group = rows[..., groups.index == group, :, :]
        diagonal, basis = joint_diagonalisation(in_group @ in_group.mT)
        leading = diagonal.sum(-2).argsort(-1, descending=True)[..., None, :order]
        axes.append(basis.take_along_dim(leading, -1))
    return torch.stack(axes, -3)
