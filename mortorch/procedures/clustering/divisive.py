"""The divisive clustering by augmented common factors (Schnürch 2022, section 3.1.2, Algorithm 1)."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import compress
from typing import Annotated, Literal, NamedTuple

import torch
from torch import Tensor

from mortorch._utils.arguments import AtLeast, Count, Positive, Share, checked
from mortorch.data import MortalityData
from mortorch.dynamics import AR1, RandomWalk, Series
from mortorch.models import CAE, FactorModel, LiLee
from mortorch.procedures.search import Candidates, Criterion, Search, Setting, silently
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
    values = model.start(structure, observed.map(lambda cells: cells[None]), by_deaths=False)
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
            explained = ratios(members)
            fits = ((explained.augmented >= threshold) & (explained.specific_index >= threshold)).tolist()
            if all(fits):
                spare = (explained.common >= threshold) & (explained.augmented < improvement * explained.common)
                without += compress(members, spare.tolist())
                break
            members = tuple(compress(members, fits)) or (members[int(explained.common.argmin())],)
        clusters.append(list(members))
        left = tuple(name for name in left if name not in members)
    return clusters, without


@checked("model")
class DivisiveACF(Search):
    """Splits the populations until an augmented common factor (ACF) model explains each cluster.

    It runs Algorithm 1 of Schnürch (2022) for each threshold and improvement, and keeps the best ACF model.

    Args:
        result: That model ("acf"), or the Poisson CAE model on its clusters ("cae").
        thresholds: The explanation ratios that a population must reach to stay in a cluster.
        improvements: The factors by which a specific term must raise the explanation ratio to be kept.
        criterion: "bic", or "validation" for the error of a forecast of the last training years.
        validation_years: How many years "validation" holds out.
    """

    def __init__(
        self,
        result: Literal["cae", "acf"] = "cae",
        thresholds: Annotated[Sequence[Share], AtLeast(1)] = (0.5, 0.6, 0.7, 0.8, 0.9),
        improvements: Annotated[Sequence[Positive], AtLeast(1)] = (1.0, 1.1, 1.2, 1.3, 1.4),
        criterion: Criterion = "bic",
        validation_years: Count = 10,
    ) -> None:
        super().__init__(criterion, validation_years)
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
