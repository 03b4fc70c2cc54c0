"""CAE(k, C) by k-means, and the number of fuzzy clusters (Schnürch 2022, sections 3.1.1 and 3.1.4)."""

from collections.abc import Sequence
from typing import Any

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.models import CAE, FactorModel, FuzzyCAE
from mortorch.models.declaration import Model
from mortorch.models.factor.mixtures import Identification
from mortorch.procedures.search import Candidates, Criterion, Search, clusters_of
from mortorch.training.factor.estimation import individual_fits
from mortorch.training.fitted import Findings
from mortorch.training.idle_settings import warn_of_idle
from mortorch.training.options import Options


def k_means(points: object, k: int, seed: int) -> list[int]:
    from sklearn.cluster import KMeans  # slow to import

    return list(KMeans(k, n_init=50, random_state=seed % 2**32).fit_predict(points))


@checked("model")
class KMeansCAE(Search):
    """Clusters the individual Lee-Carter age effects, for the given k or each up to `max_k`.

    Args:
        k: The number of clusters, or None to search for it.
        max_k: The most clusters that the search tries.
        criterion: "bic", or "validation" for the error of a forecast of the last training years.
        validation_years: How many years "validation" holds out.
    """

    def __init__(
        self, k: Count | None = None, max_k: Count = 20, criterion: Criterion = "bic", validation_years: Count = 10
    ) -> None:
        super().__init__(criterion, validation_years)
        self.counts = range(1, max_k + 1) if k is None else [k]

    def examples(self) -> tuple[FactorModel, ...]:
        return (CAE(),)

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        effects = individual_fits(data, options)["age_effect"].cpu()
        counts = dict.fromkeys(min(k, len(effects.unique(dim=0))) for k in self.counts)
        labels = {k: k_means(effects.numpy(), k, options.seed) for k in counts}
        return {(("k", k),): CAE(clusters=clusters_of(found, data.populations)) for k, found in labels.items()}, {}


@checked("model")
class FuzzySearch(Search):
    """Fuzzy CAE with k chosen from 1 to `max_k`, as long as it has fewer parameters than Lee-Carter.

    Args:
        identification: How the memberships are made unique; see `FuzzyCAE`.
        max_k: The most clusters that the search tries.
        criterion: "bic", or "validation" for the error of a forecast of the last training years.
        validation_years: How many years "validation" holds out.
    """

    def __init__(
        self,
        identification: Identification = "nnvm",
        max_k: Count = 8,
        criterion: Criterion = "bic",
        validation_years: Count = 10,
    ) -> None:
        super().__init__(criterion, validation_years)
        self.identification, self.max_k = identification, max_k

    def examples(self) -> tuple[FactorModel, ...]:
        return (FuzzyCAE(),)

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        populations, ages, _ = data.grid.shape
        counts = range(1, min(self.max_k, max(min(populations, ages) - 1, 1)) + 1)
        return {(("k", k),): FuzzyCAE(k, "imi") for k in counts}, {}

    def final(self, model: FactorModel) -> FactorModel:
        return model.with_arguments(identification=self.identification)


@checked("model")
def fuzzy_cae(
    k: Count | None = 2, identification: Identification = "nnvm", prototypes: Sequence[str] | None = None, **search: Any
) -> Model:
    """`model=fuzzy_cae`: the model for a given k, the search without one.

    Args:
        k: The number of clusters, or None to search for it.
        identification: How the memberships are made unique; see `FuzzyCAE`.
        prototypes: With a given k, the populations that have a cluster to themselves under "imi".
        **search: Without k, further arguments of `FuzzySearch`.
    """
    searching, defaults = FuzzySearch(identification, **search), FuzzySearch().arguments()
    if k is None:
        warn_of_idle({"model.prototypes": "model.k is not given"} if prototypes else {}, "FuzzySearch")
        return searching
    idle = {f"model.{name}": "model.k is given" for name, value in search.items() if value != defaults[name]}
    warn_of_idle(idle, "FuzzyCAE")
    return FuzzyCAE(k, identification, prototypes)
