"""What a module that sees many populations at once is built from, and what it is called with."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils import _pytree

from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates
from mortorch.data.population_tables import Features, Graph
from mortorch.models.neural.parts.batch import Layout, assemble_batch, covariate_series
from mortorch.models.neural.parts.windows import Histories, target_cells, window_ends

Links = list[dict[int, float]]


@dataclass(frozen=True, eq=False)
class PanelLayout(Layout):
    """A `Layout` with the populations of a panel and their features.

    Args:
        ages: The lowest age of each age group.
        countries: The countries, in the order of `PanelBatch.country`.
        sexes: The sexes, in the order of `PanelBatch.sex`.
        covariates: The names of the covariates.
        window: The years that the module reads.
        horizon: The years that it predicts.
        years: The first and the last training year.
        year_step: 1, unless years are grouped.
        mean: The mean log rate, [age].
        std: The standard deviation of the log rates, [age].
        low: The lowest log rate, [age].
        high: The highest log rate, [age].
        covariate_mean: The mean of each covariate, [covariate].
        covariate_std: Its standard deviation, [covariate].
        populations: The training populations, in the order of `PanelBatch.population`.
        features: The names of the features.
        feature_mean: The mean of each feature over the training populations, [feature].
        feature_std: Its standard deviation, or 1 if it is constant, [feature].
    """

    populations: tuple[str, ...]
    features: tuple[str, ...]
    feature_mean: Tensor
    feature_std: Tensor

    @classmethod
    def extending(cls, layout: Layout, populations: tuple[str, ...], features: Features | None) -> "PanelLayout":
        """The layout of a panel.

        Args:
            layout: That of the training data.
            populations: The names of its populations.
            features: Their features, if the module reads any.
        """
        centre = spread = layout.mean.new_zeros(0)
        if features:
            values = features.values(populations)
            centre, spread = (
                values.mean(0),
                torch.where(values.amax(0) > values.amin(0), values.std(0, correction=0), 1),
            )
        return cls(
            **layout.arguments(),
            populations=populations,
            features=features.names if features else (),
            feature_mean=centre,
            feature_std=spread,
        )


class PanelBatch(NamedTuple):
    """The fields of a `Batch` with a population axis after the example axis, and what relates the populations.

    The populations of an example share its years. Every tensor is finite, also for a population that is absent.

    Args:
        log_rates: [example, population, age, window]. Where the mask is False, it is that of a neighbouring age or,
            if the whole year is missing, `Layout.mean`.
        deaths: [example, population, age, window]; 0 where the mask is False.
        exposure: [example, population, age, window]; 0 where the mask is False.
        mask: Which cells have data, [example, population, age, window].
        other_log_rates: `log_rates` of the other sex of the same country.
        other_deaths: Its deaths.
        other_exposure: Its exposure.
        other_mask: Its mask.
        ages: [example, population, age].
        years: The years of the window, [example, population, window].
        future_years: The years to predict, [example, population, horizon].
        country: The position in `Layout.countries`, [example, population]; one past the last for a new country.
        sex: The position in `Layout.sexes`, likewise.
        covariates: [example, population, covariate, window].
        future_covariates: [example, population, covariate, horizon].
        has_exposure: [example, population]. If False, `deaths` holds rates and `exposure` is 1.
        present: Whether a population has data in every year of the window, [example, population]. The output for
            one that has not is ignored. At least one is present in every example.
        population: The position in `PanelLayout.populations`, [example, population]; one past the last for a new one.
        features: [example, population, feature], in the table's units.
        neighbours: The places on the population axis that the graph lets each population read,
            [example, population, neighbour]. Only present populations are linked. Spare entries point to itself.
        edge_weights: The weights of those links, and 0 for spare entries, [example, population, neighbour].
    """

    log_rates: Tensor
    deaths: Tensor
    exposure: Tensor
    mask: Tensor
    other_log_rates: Tensor
    other_deaths: Tensor
    other_exposure: Tensor
    other_mask: Tensor
    ages: Tensor
    years: Tensor
    future_years: Tensor
    country: Tensor
    sex: Tensor
    covariates: Tensor
    future_covariates: Tensor
    has_exposure: Tensor
    present: Tensor
    population: Tensor
    features: Tensor
    neighbours: Tensor
    edge_weights: Tensor

    @property
    def adjacency(self) -> Tensor:
        """The graph as a matrix [example, population, population], whose row holds what a population reads."""
        empty = self.edge_weights.new_zeros(*self.present.shape, self.present.shape[-1])
        return empty.scatter_add(-1, self.neighbours, self.edge_weights)


# As for `Batch`, so that an exported program can be saved.
_pytree._register_namedtuple(PanelBatch, serialized_type_name="mortorch.PanelBatch")
torch.serialization.add_safe_globals([PanelBatch])


class PanelWindows:
    """Cuts the batches of a panel from some data.

    An example is given by `rows` [example, population], the rows of the data in which -1 is an empty place, and
    by `end` [example], the position of its last year.
    """

    def __init__(
        self,
        data: MortalityData,
        layout: PanelLayout,
        covariates: Covariates | None,
        graph: Graph | None,
        features: Features | None,
    ) -> None:
        self.data, self.layout, self.covariates = data, layout, covariates
        device, known = data.mask.device, {name: place for place, name in enumerate(layout.populations)}
        self.places = torch.tensor([known.get(name, len(known)) for name in data.populations], device=device)
        self.order = self.places.argsort(stable=True)  # that of training, for a module with a weight for each place
        self.links: Links = graph.links(data.populations) if graph else [{} for _ in data.populations]
        self.neighbours, self.edge_weights = _neighbour_lists(self.links, device)
        no_features = torch.zeros(len(data.populations), 0, device=device)
        self.features = features.values(data.populations).to(device) if features else no_features

    def examples(self, most: int | None, seed: int) -> tuple[Tensor, Tensor]:
        """`rows` and `end` of every year that some population continues. A large panel is dealt into groups."""
        ends = window_ends(self.data, self.layout.window)[1].unique()
        if most is None or len(self.order) <= most:
            return self.order.expand(len(ends), -1), ends
        observed, groups, group_ends = self.data.mask.any(1), [], []
        for end in ends.tolist():
            present = self.order[observed[self.order, end + 1 - self.layout.window : end + 1].all(1)]
            generator = stream(seed, "panel", self.data.years[end])
            shuffled = present.cpu()[torch.randperm(len(present), generator=generator, device="cpu")]
            dealt = ends.new_tensor(_along_links(shuffled.tolist(), self.links, most))
            for group in dealt.split(most):
                if observed[group, end + 1 : end + 1 + self.layout.horizon].any():
                    groups.append(functional.pad(group, (0, most - len(group)), value=-1))
                    group_ends.append(end)
        return torch.stack(groups), ends.new_tensor(group_ends)

    def target_cells(self, rows: Tensor, end: Tensor, present: Tensor) -> Tensor:
        """Flat grid positions [example, population, age, horizon]; -1 past the data and for absent populations."""
        cells = target_cells(self.data, _flat(rows, end), self.layout.horizon).unflatten(0, rows.shape)
        return torch.where(present[..., None, None], cells, -1)

    def series(self, needed: Tensor) -> Tensor:
        """Covariates [population, covariate, year]. Their mean stands in before the first year that is `needed`."""
        values = covariate_series(self.data, self.layout, self.covariates, needed)
        return torch.where(needed.cummax(1).values[:, None], values, self.layout.covariate_mean.to(values)[:, None])

    def cut(self, rows: Tensor, end: Tensor) -> PanelBatch:
        """The batch of the data's own years."""
        positions = end[:, None] + torch.arange(1 - self.layout.window, self.layout.horizon + 1, device=end.device)
        read = torch.isin(torch.arange(len(self.data.years), device=end.device), positions)
        return self.assemble(Histories.of(self.data), self.series(self.data.mask.any(1) & read), rows, end)

    def assemble(self, histories: Histories, covariates: Tensor, rows: Tensor, end: Tensor) -> PanelBatch:
        """If the histories have a leading member axis, so has every tensor of the batch."""
        members = histories.mask.shape[:-3]
        flat = assemble_batch(self.data, self.layout, histories, covariates, *_flat(rows, end))
        present = flat.mask.any(-2).all(-1).view(-1, *rows.shape)[0]  # all members have the same mask
        shared = present, self.places[rows], self.features[rows], *self._links_within(rows, present)
        return PanelBatch(
            *(values.unflatten(len(members), rows.shape) for values in flat),
            *(values.expand(*members, *values.shape) for values in shared),
        )

    def _links_within(self, rows: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """`neighbours` and `edge_weights` among the present populations of each example."""
        count, width = len(self.places), rows.shape[1]
        itself = torch.arange(width, device=rows.device).expand_as(rows)
        place_of_row = rows.new_full((len(rows), count + 1), -1).scatter(1, torch.where(present, rows, count), itself)
        places = place_of_row.gather(1, self.neighbours[rows].flatten(1)).view(*rows.shape, self.neighbours.shape[1])
        weights = self.edge_weights[rows] * ((places >= 0) & present[..., None])
        kept = (weights == 0).int().argsort(dim=-1, stable=True)[..., :width]
        return torch.where(weights != 0, places, itself[..., None]).gather(-1, kept), weights.gather(-1, kept)


def _flat(rows: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    return rows.flatten(), end.repeat_interleave(rows.shape[1])


def _neighbour_lists(links: Links, device: torch.device) -> tuple[Tensor, Tensor]:
    """Rows and weights [population, neighbour], filled up with the weight 0."""
    most = max(map(len, links))
    rows = [[*read, *[0] * (most - len(read))] for read in links]
    weights = [[*read.values(), *[0.0] * (most - len(read))] for read in links]
    return torch.tensor(rows, dtype=torch.long, device=device), torch.tensor(
        weights, dtype=torch.float32, device=device
    )


def _along_links(rows: list[int], links: Links, size: int) -> list[int]:
    """The rows in an order in which each run of `size` grows along the graph, so that it keeps many of its links."""
    waiting, ordered = set(rows), list[int]()
    for start in rows:
        queue = deque([start])
        while queue:
            if (row := queue.popleft()) in waiting:
                waiting.remove(row)
                ordered.append(row)
                if len(ordered) % size == 0:
                    break
                queue.extend(links[row])
    return ordered
