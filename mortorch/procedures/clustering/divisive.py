"""The divisive clustering by augmented common factors (Schnürch 2022, section 3.1.2, Algorithm 1)."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.dynamics import AR1, RandomWalk, Series
from mortorch.errors import as_list, check_between, check_choice
from mortorch.models import CAE, FactorModel, LiLee
from mortorch.procedures.search import Candidates, Search, Setting, silently
from mortorch.training.factor.statistics import explanation_ratios
from mortorch.training.fitted import Findings
from mortorch.training.losses import SquaredError
from mortorch.training.options import Options


class Ratios(NamedTuple):
    """Per population, the share explained by the common factor, by both factors, and of the specific index."""

    common: Tensor
    augmented: Tensor
    specific_index: Tensor


def ratios_of(data: MortalityData) -> Ratios:
    model = LiLee("svd", "equal")
    structure, observed = model.lay_on(data), Options(loss=SquaredError()).observations(data)
    values = model.start(structure, observed.map(lambda own: own[None]), by_deaths=False)
    common = structure.predictor(values, structure.products[:2])
    index, seen = values["period_index_2"], structure.observed("period_index_2")
    series = Series(index, seen, data.years, data.populations, data.populations)
    with silently():
        noise = torch.minimum(RandomWalk(drift=False).fit(series).sigma, AR1().fit(series).sigma) ** 2
    centred = (index - (index * seen).sum(-1, True) / seen.sum(-1, True)) * seen
    variance = centred.square().sum(-1) / (seen.sum(-1) - 1)
    by_common, by_both = (explanation_ratios(fit[0], observed) for fit in (common, structure.log_rates(values)))
    return Ratios(by_common, by_both, 1 - (noise / variance.clamp(min=1e-300))[0])


def divide(
    populations: Sequence[str], ratios: Callable[[tuple[str, ...]], Ratios], threshold: float, improvement: float
) -> tuple[list[list[str]], list[str]]:
    """The clusters, and the populations that need no specific factor."""
    without: list[str] = []
    clusters, left = [], tuple(populations)
    while left:
        members = left
        while len(members) > 1:
            own = ratios(members)
            fits = ((own.augmented >= threshold) & (own.specific_index >= threshold)).tolist()
            if all(fits):
                spare = (own.common >= threshold) & (own.augmented < improvement * own.common)
                without += compress(members, spare.tolist())
                break
            members = tuple(compress(members, fits)) or (members[int(own.common.argmin())],)
        clusters.append(list(members))
        left = tuple(name for name in left if name not in members)
    return clusters, without


class DivisiveACF(Search):
    """Runs the algorithm for each pair of thresholds and keeps the best ACF model.

    The `result` is that model ("acf"), or the Poisson CAE model on its clusters ("cae").
    """

    def __init__(
        self,
        result: str = "cae",
        thresholds: Sequence[float] = (0.5, 0.6, 0.7, 0.8, 0.9),
        improvements: Sequence[float] = (1.0, 1.1, 1.2, 1.3, 1.4),
        criterion: str = "bic",
        validation_years: int = 10,
    ) -> None:
        super().__init__(criterion, validation_years)
        check_choice("model.result", result, ("cae", "acf"))
        for threshold in as_list("model.thresholds", thresholds):
            check_between("each of model.thresholds", threshold, 0, 1)
        for improvement in as_list("model.improvements", improvements):
            check_between("each of model.improvements", improvement, 0, float("inf"))
        self.result, self.thresholds, self.improvements = result, thresholds, improvements

    def examples(self) -> tuple[FactorModel, ...]:
        return (self.final(LiLee("svd", "equal")),)

    def candidates(self, data: MortalityData, options: Options) -> tuple[Candidates, Findings]:
        ratios = cache(lambda members: ratios_of(data.select(members)))
        candidates: dict[Setting, FactorModel] = {}
        for threshold in self.thresholds:
            for improvement in self.improvements:
                clusters, without = divide(data.populations, ratios, threshold, improvement)
                candidates[("threshold", threshold), ("improvement", improvement)] = LiLee(
                    "svd", "equal", clusters, without
                )
        return candidates, {}

    def final(self, model: FactorModel) -> FactorModel:
        return model if self.result == "acf" else CAE(clusters=model.arguments()["groups"])
