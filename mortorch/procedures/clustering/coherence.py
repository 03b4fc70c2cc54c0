"""Finds the groups of the locally coherent model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import scipy

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models import LeeCarter, LocallyCoherent
from mortorch.models.declaration import Declaration, Model
from mortorch.models.factor.sharing import Sharing
from mortorch.procedures.clustering.likelihood_ratio import merges
from mortorch.procedures.search import Choice, Chooser, cluster_findings, clusters_of, for_trials, silently
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.fit import fit_with
from mortorch.training.fitted import Findings, Fitted
from mortorch.training.options import Options


def ward_groups(data: MortalityData, k: int, options: Options) -> tuple[list[int], Findings]:
    """Ward's clustering of the SVD period indices, over the years that all populations have."""
    if len(data.populations) == 1:
        return [1], {}
    with silently():
        fitted = fit_with(LeeCarter("svd"), data, Options(trainer=for_trials(options).trainer))
    assert isinstance(fitted, FittedFactorModel)
    indices = fitted.values["period_index"][:, data.mask.any(1).all(0)]
    if indices.shape[1] < 2:
        raise MortorchError("Ward clustering needs at least two years that all populations have")
    tree = scipy.cluster.hierarchy.linkage((indices - indices.mean(1, True)).cpu().numpy(), "ward")
    return scipy.cluster.hierarchy.fcluster(tree, k, "maxclust").tolist(), {"dendrogram": merges(tree)}


def hard_clusters(fitted: Fitted) -> list[int] | None:
    """Each population's cluster in a fit that has any; a fuzzy one counts where its weight is largest."""
    tables = fitted.tables()
    table = tables.get("clusters")
    if "memberships" in tables:
        table = tables["memberships"].sort_values("weight").drop_duplicates("population", keep="last")
    return None if table is None else list(table.set_index("population")["cluster"][list(fitted.grid.populations)])


@checked("model")
class ClusteredCoherence(Chooser):
    """The locally coherent model on `k` Ward clusters, or on the clusters of any clustering model.

    Args:
        clustering: A model whose fit has clusters, or None for Ward's clustering of the period indices.
        k: The number of Ward clusters.
        switches: Changes of group during the forecast; see `LocallyCoherent`.
    """

    def __init__(
        self, clustering: Model | str | None = None, k: Count = 8, switches: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        self.clustering, self.k, self.switches = clustering, k, switches

    def declaration(self) -> Declaration:
        final = LocallyCoherent()
        parts = (final,) if self.clustering is None else (final, self.clustering)
        return replace(final.declaration(), settings={}, parts=parts, family="procedure", gives_module=True)

    def choose(self, data: MortalityData, options: Options) -> Choice:
        labels: list[int] | None
        if self.clustering is None:
            labels, findings = ward_groups(data, self.k, options)
        else:
            with silently():
                trial = replace(for_trials(options), loss=None, dynamics=None)
                labels, findings = hard_clusters(fit_with(self.clustering, data, trial)), {}
            if labels is None:
                raise MortorchError(f"{type(self.clustering).__name__} finds no clusters")
        groups = clusters_of(labels, data.populations)
        return Choice(LocallyCoherent(groups, self.switches), {}, findings | cluster_findings(groups, data.populations))


@checked("model")
def locally_coherent(
    groups: Sharing | Literal["ward"] | Model = "country", k: Count = 8, switches: Sequence[Mapping[str, Any]] = ()
) -> Model:
    """`model=locally_coherent`: groups that are given, "ward", or found by a clustering model.

    Args:
        groups: The groups as for `LocallyCoherent`, "ward", or a model whose fit has clusters.
        k: The number of Ward clusters.
        switches: Changes of group during the forecast; see `LocallyCoherent`.
    """
    if groups == "ward":
        return ClusteredCoherence(None, k, switches)
    if isinstance(groups, str | Sequence | Mapping):
        return LocallyCoherent(groups, switches)
    return ClusteredCoherence(groups, k, switches)
