"""The one estimator of the correlation of errors, between ages, years or populations."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class PairSums(NamedTuple):
    """Sums [position, position] along one axis, whose ratio is the correlation of the underlying rates' errors.

    Counting noise is independent between cells. So it leaves the products of two errors unbiased, and only has
    to be kept out of the mass. The two constructors differ in where they take the mass from.

    Args:
        products: The sums of the products of two positions' errors.
        mass: What those would be if the errors were fully correlated.
    """

    products: Tensor
    mass: Tensor

    @classmethod
    def by_squares(cls, error: Tensor, noise: Tensor, weight: Tensor, axis: int) -> Self:
        """The mass is measured, as the squared errors net of `noise`, the variance that counting gives them.

        This is for errors whose scale may be off, as when a variance is set to reach a coverage.
        With few deaths the mass scatters widely, and may be negative.
        """
        squares = _summed(weight * (error**2 - noise), weight, axis)
        return cls(_summed(weight * error, weight * error, axis), (squares + squares.T) / 2)

    @classmethod
    def by_loadings(cls, error: Tensor, loading: Tensor, axis: int) -> Self:
        """The mass is stated: each error has the variance 1, of which `loading` squared is not counting noise.

        This is for errors whose variance was fitted to these very errors. Both are 0 in unknown cells.
        """
        return cls(_summed(error, error, axis), _summed(loading, loading, axis))

    def pooled(self, pairs: Tensor) -> float:
        """The common correlation of the marked pairs. It is at least 0, and 0 if they have no mass."""
        return _common_correlation(self.products[pairs].sum(), self.mass[pairs].sum())


def pooled_by_group(products: tuple[Tensor, Tensor], mass: tuple[Tensor, Tensor], group: Tensor) -> tuple[float, float]:
    """What `PairSums.pooled` gives for two positions of one group, and of two groups, without a sum for each pair.

    Args:
        products: The two factors [position, cell] of the products.
        mass: Those of the mass.
        group: The number of each position's group.
    """

    def within_and_between(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        totals = torch.zeros_like(second).index_add(0, group, second)
        of_group = totals[group]
        return (first * (of_group - second)).sum(), (first * (totals.sum(0) - of_group)).sum()

    within, between = map(_common_correlation, within_and_between(*products), within_and_between(*mass))
    return within, between


def _common_correlation(products: Tensor, mass: Tensor) -> float:
    return max(float(products) / float(mass), 0.0) if mass > 0 else 0.0


def _summed(first: Tensor, second: Tensor, axis: int) -> Tensor:
    """For each pair of positions on the axis, the sum of the products over all other axes."""
    return first.movedim(axis, 0).flatten(1) @ second.movedim(axis, 0).flatten(1).T
