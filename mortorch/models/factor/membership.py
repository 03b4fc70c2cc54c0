"""The geometry behind the two identifications of fuzzy membership weights."""

import math
from itertools import combinations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mortorch.errors import MortorchError

Array = NDArray[np.float64]
_MOST_SIMPLICES = 50_000


def farthest_apart(effects: Tensor, k: int) -> Tensor:
    """The k prototypes of Schnürch (2022) among effects [..., population, age].

    First the two that are farthest apart, then each time the one farthest from those chosen.
    """
    distance = (effects[..., None, :] - effects[..., None, :, :]).norm(dim=-1)
    pair = distance.triu().flatten(-2).argmax(-1, keepdim=True)
    chosen = torch.cat([pair // distance.shape[-1], pair % distance.shape[-1]], -1)
    while chosen.shape[-1] < k:
        total = distance.take_along_dim(chosen[..., None], -2).sum(-2).scatter(-1, chosen, -1.0)
        chosen = torch.cat([chosen, total.argmax(-1, keepdim=True)], -1)
    return chosen[..., :k]


def variance_maximising(weights: Tensor) -> Tensor:
    """The invertible R for which weights @ R has rows in the simplex and the largest column variances."""
    k = weights.shape[-1]
    batch = weights.detach().cpu().reshape(-1, *weights.shape[-2:]).numpy()
    changes = np.stack([_change(of_one_fit) for of_one_fit in batch])
    return torch.from_numpy(changes).to(weights).view(*weights.shape[:-2], k, k)


def _change(weights: Array) -> Array:
    k = weights.shape[1]
    if k == 1 or k == len(weights):
        change = np.eye(k)
    elif k == 2:  # Schnürch (2022), Proposition 3.5: stretch the first weight over 0 to 1
        low, high = weights[:, 0].min(), weights[:, 0].max()
        change = np.array([[1 - low, high - 1], [-low, high]]) / (high - low)
    else:
        change = _best_simplex(weights)
    # Clusters go in the order of the populations that belong to them most.
    return change[:, np.argsort((weights @ change).round(8).argmax(0), kind="stable")]


def _best_simplex(weights: Array) -> Array:
    """The variance is convex in R, so it peaks at a vertex of the feasible set.

    At an invertible vertex each cluster's weight vanishes on a facet of the populations' convex
    hull. All choices of k facets are tried or, if they are too many, improved by exchanges.
    The variance alone would often push a cluster so far out that no population belongs to it, so
    the number of occupied clusters counts first. The variances sum to less than 1.
    """
    from scipy.optimize import linprog  # SciPy is slow to import
    from scipy.spatial import ConvexHull, QhullError

    k = weights.shape[1]
    try:
        planes = ConvexHull(weights[:, 1:]).equations
    except QhullError as error:
        raise MortorchError(f"the age effects span fewer than {k} clusters; use a lower model.k") from error
    facets = -(np.pad(planes[:, :-1], ((0, 0), (1, 0))) + planes[:, -1:])
    heights = facets @ weights.T
    variances = heights.var(1)

    def best_of(choices: NDArray[np.int64]) -> tuple[float, NDArray[np.int64]]:
        choices = choices[np.abs(np.linalg.det(facets[choices])) > 1e-10]
        scales = np.linalg.solve(facets[choices].swapaxes(1, 2), np.ones((len(choices), k, 1)))[..., 0]
        homes = (heights[choices] * scales[..., None]).argmax(1)
        occupied = (homes[..., None] == np.arange(k)).any(1).sum(1)
        totals = np.where((scales > 1e-9).all(1), occupied + (scales**2 * variances[choices]).sum(1), -1)
        return (totals.max(), choices[totals.argmax()]) if len(choices) else (-1.0, np.arange(k))

    if math.comb(len(facets), k) <= _MOST_SIMPLICES:
        total, choice = best_of(np.array(list(combinations(range(len(facets)), k))))
    else:
        costs = np.random.default_rng(0).random((20, len(facets)))
        corners = [linprog(cost, A_eq=facets.T, b_eq=np.ones(k)).x for cost in costs]
        total, choice = best_of(np.argsort(corners)[:, -k:])
        while True:
            exchanges = np.tile(choice, (k, len(facets), 1))
            exchanges[np.arange(k), :, np.arange(k)] = np.arange(len(facets))
            found, better = best_of(exchanges.reshape(-1, k))
            if found <= total * (1 + 1e-12):
                break
            total, choice = found, better
    if total < 0:
        raise MortorchError("no memberships meet the NNVM constraints; use model.identification=imi")
    return np.asarray(facets[choice].T * np.linalg.solve(facets[choice].T, np.ones(k)))
