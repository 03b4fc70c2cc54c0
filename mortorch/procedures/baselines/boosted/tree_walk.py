"""Follows rows of features through regression trees, in compiled loops."""

import numpy as np

from mortorch._utils.compilation import compiled

_ROWS_PER_BLOCK = 512  # a block stays in the cache while all trees pass over it


# A stored tree is input like any other, so its indices are checked.
@compiled(nogil=True, boundscheck=True)
def sum_of_leaves(
    rows: np.ndarray, roots: np.ndarray, feature: np.ndarray, value: np.ndarray, children: np.ndarray, leaf: int
) -> np.ndarray:
    """For each of the `rows` [row, feature], over the arrays of a `Trees`. `leaf` is the feature that marks one."""
    total = np.zeros(len(rows))
    for first in range(0, len(rows), _ROWS_PER_BLOCK):
        for root in roots:
            for row in range(first, min(first + _ROWS_PER_BLOCK, len(rows))):
                node = root
                while feature[node] != leaf:
                    node = children[node, int(rows[row, feature[node]] > value[node])]
                total[row] += value[node]
    return total
