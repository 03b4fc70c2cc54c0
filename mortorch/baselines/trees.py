"""Boosted regression trees as plain tensors, so that a checkpoint holds no pickle."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numba import njit
from sklearn.ensemble import HistGradientBoostingRegressor
from torch import Tensor

from mortorch.storable import Storable

_LEAF = -1
_ROWS_PER_BLOCK = 512  # a block stays in the cache while all trees pass over it


@dataclass(frozen=True, eq=False)
class Trees(Storable):
    """The prediction is `start` plus one leaf's value from each tree.

    The nodes of all trees stand in one row, and `roots` [tree] holds the first of each. A node leads to
    the first of its `children` [node, 2] if the `feature` is at most its `value`, and else to the second.
    A leaf has the feature -1.
    """

    start: float
    roots: Tensor
    feature: Tensor
    value: Tensor
    children: Tensor

    @classmethod
    def of(cls, regressor: HistGradientBoostingRegressor) -> Self:
        """From a regressor with an identity link, fitted to numerical features without missing values."""
        # scikit-learn has no public view of these trees.
        trees = [predictor.nodes for (predictor,) in regressor._predictors]
        nodes, sizes = np.concatenate(trees), [len(tree) for tree in trees]
        roots, leaf = np.cumsum([0, *sizes[:-1]]), nodes["is_leaf"] > 0
        parts = (
            roots,
            np.where(leaf, _LEAF, nodes["feature_idx"].astype(np.int64)),
            np.where(leaf, nodes["value"], nodes["num_threshold"]),
            np.stack([nodes["left"], nodes["right"]], 1) + np.repeat(roots, sizes)[:, None],
        )
        return cls(regressor._baseline_prediction.item(), *map(torch.from_numpy, parts))

    def predict(self, features: Tensor) -> Tensor:
        """From [..., feature] to [...]."""
        rows = features.reshape(-1, features.shape[-1]).double().contiguous()
        arrays = (own.cpu().numpy() for own in (rows, self.roots, self.feature, self.value, self.children))
        return self.start + features.new_tensor(_sum_of_leaves(*arrays)).view(features.shape[:-1])


# A stored tree is input like any other, so its indices are checked.
@njit(cache=True, nogil=True, boundscheck=True)
def _sum_of_leaves(
    rows: np.ndarray, roots: np.ndarray, feature: np.ndarray, value: np.ndarray, children: np.ndarray
) -> np.ndarray:
    total = np.zeros(len(rows))
    for first in range(0, len(rows), _ROWS_PER_BLOCK):
        for root in roots:
            for row in range(first, min(first + _ROWS_PER_BLOCK, len(rows))):
                node = root
                while feature[node] != _LEAF:
                    node = children[node, int(rows[row, feature[node]] > value[node])]
                total[row] += value[node]
    return total
