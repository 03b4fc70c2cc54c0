"""Which populations resemble each other, in level or in trend (Diao et al. 2021, 4.1 and 4.2)."""

import pandas as pd
import torch

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.procedures.clustering.kmeans_and_fuzzy import k_means
from mortorch.procedures.search import clusters_of


@checked()
def level_clusters(data: MortalityData, k: Count, seed: int = 0) -> list[list[str]]:
    """Up to k clusters by k-means on the log rates of the cells that all populations have.

    Args:
        data: The populations to cluster.
        k: The most clusters.
        seed: The seed of k-means.

    Returns:
        The names of each cluster's populations.
    """
    points = data.log_rates[:, data.mask.all(0)].cpu()
    if not points.shape[1]:
        return [list(data.populations)]
    return clusters_of(k_means(points.numpy(), min(k, len(points.unique(dim=0))), seed), data.populations)


@checked()
def trend_map(data: MortalityData, k: Count = 2, seed: int = 0) -> pd.DataFrame:
    """The pre-analysis: two coordinates by classical multidimensional scaling, and their k-means cluster.

    The distance of two populations is the variance over time of the difference of their age-summed log rates.

    Args:
        data: The populations to map.
        k: The number of clusters.
        seed: The seed of k-means.
    """
    totals = data.log_rates.sum(1)[:, data.mask.all(1).all(0)]
    if totals.shape[1] < 2 or len(totals) < max(k, 2):
        raise MortorchError(f"the pre-analysis needs {max(k, 2)} populations with two years of data at all ages")
    squares = (totals[:, None] - totals).var(-1) ** 2
    sizes, axes = torch.linalg.eigh((squares.mean(0) + squares.mean(1, True) - squares - squares.mean()) / 2)
    points = (axes * sizes.clamp(min=0).sqrt())[:, [-1, -2]].cpu().numpy()
    clusters = pd.factorize(pd.Series(k_means(points, k, seed)))[0] + 1
    return pd.DataFrame({"population": data.populations, "x": points[:, 0], "y": points[:, 1], "cluster": clusters})
