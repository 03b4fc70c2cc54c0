"""CAE(k, C) by k-means, and the number of fuzzy clusters (Schnürch 2022, sections 3.1.1 and 3.1.4)."""

from typing import Any

from mortorch.data import MortalityData
from mortorch.errors import check_count
from mortorch.models import CAE, FactorModel, FuzzyCAE
from mortorch.models.factor.mixtures import Identification
from mortorch.procedures.search import Candidates, Search, clusters_of
from mortorch.training.factor.estimation import individual_fits
from mortorch.training.fit import Model
from mortorch.training.fitted import Findings
from mortorch.training.options import Options


def k_means(points: object, k: int, seed: int) -> list[int]:
    from sklearn.cluster import KMeans  # slow to import

    return list(KMeans(k, n_init=50, random_state=seed % 2**32).fit_predict(points))


class KMeansCAE(Search):
    """Clusters the individual Lee-Carter age effects, for the given k or each up to `max_k`."""

    def __init__(
        self, k: int | None = None, max_k: int = 20, criterion: str = "bic", validation_years: int = 10
    ) -> None:
        super().__init__(criterion, validation_years)
        check_count("model.k", max_k if k is None else k)
        self.counts = range(1, max_k + 1) if k is None else [k]

    def examples(self) -> tuple[FactorModel, ...]:
        return (CAE(),)

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        effects = individual_fits(data, options)["age_effect"].cpu()
        counts = dict.fromkeys(min(k, len(effects.unique(dim=0))) for k in self.counts)
        labels = {k: k_means(effects.numpy(), k, options.seed) for k in counts}
        return {(("k", k),): CAE(clusters=clusters_of(own, data.populations)) for k, own in labels.items()}, {}


class FuzzySearch(Search):
    """Fuzzy CAE with k chosen from 1 to `max_k`, as long as it has fewer parameters than Lee-Carter."""

    def __init__(
        self, identification: str = "nnvm", max_k: int = 8, criterion: str = "bic", validation_years: int = 10
    ) -> None:
        super().__init__(criterion, validation_years)
        check_count("model.max_k", max_k)
        self.identification, self.max_k = identification, max_k

    def examples(self) -> tuple[FactorModel, ...]:
        return (FuzzyCAE(),)

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        populations, ages, _ = data.grid.shape
        counts = range(1, min(self.max_k, max(min(populations, ages) - 1, 1)) + 1)
        return {(("k", k),): FuzzyCAE(k, "imi") for k in counts}, {}

    def final(self, model: FactorModel) -> FactorModel:
        return model.with_arguments(identification=self.identification)


def fuzzy_cae(
    k: int | None = 2, identification: Identification = "nnvm", prototypes: list[str] | None = None, **search: Any
) -> Model:
    """`model=fuzzy_cae`: the model for a given k, the search without one."""
    return FuzzySearch(identification, **search) if k is None else FuzzyCAE(k, identification, prototypes)
