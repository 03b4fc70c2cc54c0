"""Boosted regression trees as plain tensors, so that a checkpoint holds no pickle."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from mortorch._utils.storable import Storable

if TYPE_CHECKING:
    from sklearn.ensemble import HistGradientBoostingRegressor

_LEAF = -1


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
    def of(cls, regressor: "HistGradientBoostingRegressor") -> Self:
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
        from mortorch.procedures.baselines.boosted.tree_walk import sum_of_leaves  # Numba is slow to import

        rows = features.reshape(-1, features.shape[-1]).double().contiguous()
        arrays = (tensor.cpu().numpy() for tensor in (rows, self.roots, self.feature, self.value, self.children))
        return self.start + features.new_tensor(sum_of_leaves(*arrays, _LEAF)).view(features.shape[:-1])
