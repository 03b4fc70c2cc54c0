"""Windows of history with their targets, as a torch Dataset and a LightningDataModule."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from mortorch._utils.arguments import Count, Natural, Wanted, checked
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates, CovariateTable
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, counted
from mortorch.models.neural.parts.batch import Batch, Layout, assemble_batch, covariate_series
from mortorch.models.neural.parts.windows import Histories, target_cells, window_ends
from mortorch.models.neural.wrappers.panel import Panel
from mortorch.training.options import CellWeights, Validation
from mortorch.training.validation import held_out

Item = tuple[Batch, Observations]
Ends = tuple[Tensor, Tensor]
_Data = Annotated[MortalityData, Wanted("mortality data, such as mortorch.read gives")]
_Covariates = Annotated[Covariates | CovariateTable | Mapping[Any, Any] | None, Wanted("a table or a CSV file")]
_Layout = Annotated[Layout | None, Wanted("the layout of a module or of another dataset")]


@checked()
class WindowDataset(Dataset[Item]):
    """Every run of `window` years of a population, with the `horizon` years after it as targets.

    An item is a `Batch` without the example axis, and `Observations` [age, horizon] whose weight is
    0 where there is no target. A slice or a list of positions gives a whole batch.

    Args:
        data: The populations and years to cut windows from.
        window: The years of history in an item.
        horizon: The years of targets in an item.
        covariates: Explanatory variables by population and year.
        layout: That of the training data. Pass it for any other data, so that countries keep their positions.
        weights: Cell weights that broadcast to [population, age, year]. A window without any weight is left out.
        ends: Chooses the windows, by the rows of their populations and the positions of their last years.
    """

    def __init__(
        self,
        data: _Data,
        window: Count = 10,
        horizon: Count = 1,
        covariates: _Covariates = None,
        layout: _Layout = None,
        *,
        weights: CellWeights = None,
        ends: Ends | None = None,
    ) -> None:
        covariates = None if covariates is None else Covariates.of(covariates)
        self.data, self.layout = data, layout or Layout.of(data, window, horizon, covariates)
        if (self.layout.window, self.layout.horizon) != (window, horizon):
            raise MortorchError(
                f"the layout is for window={self.layout.window} and horizon={self.layout.horizon}, "
                f"but the dataset has window={window} and horizon={horizon}; pass those of the layout"
            )
        self._histories = Histories.of(data)
        self._covariates = covariate_series(data, self.layout, covariates, data.mask.any(1))
        self._targets = Observations.of(data, _cell_weights(weights, data)).map(lambda values: values.float().flatten())
        population, end = ends or window_ends(data, window)
        has_target = self._targets_of((population, end)).weight.flatten(1).any(1)
        self.ends = population[has_target], end[has_target]
        if not len(self):
            raise MortorchError(
                f"no window of {counted(window, 'year')} in {data} is followed by a cell that counts; "
                "use years without a gap, or a shorter window"
            )

    def __len__(self) -> int:
        return len(self.ends[0])

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Item:
        population, end = (part[index if isinstance(index, slice) else torch.as_tensor(index)] for part in self.ends)
        ends = population.reshape(-1), end.reshape(-1)
        batch = assemble_batch(self.data, self.layout, self._histories, self._covariates, *ends)
        items = _Items(batch, self._targets_of(ends))
        return items.together() if population.dim() else items[0]

    def __getitems__(self, indices: Sequence[int]) -> Sequence[Item]:
        """A DataLoader calls this, so that its batch is cut in one go."""
        return _Items(*self[indices])

    @checked()
    def loader(self, batch_size: Count, **settings: Any) -> DataLoader[Item]:
        """A DataLoader that saves the time of taking each batch apart and stacking it again.

        Args:
            batch_size: The windows in a batch.
            **settings: Further arguments of the DataLoader.
        """
        return DataLoader(self, batch_size, collate_fn=_Items.together, **settings)  # type: ignore[arg-type]

    def _targets_of(self, ends: Ends) -> Observations:
        cells = target_cells(self.data, ends, self.layout.horizon)
        targets = self._targets.map(lambda values: values[cells.clamp(min=0)])
        return targets._replace(weight=targets.weight * (cells >= 0))


class PanelDataset(WindowDataset):
    """The examples of a `Panel` that has its facts. An item is a `PanelBatch` without the example axis."""

    def __init__(self, network: Panel, data: MortalityData, weights: Tensor) -> None:
        self.data, self.layout = data, network.layout
        examples = network.examples(data)
        batch: Any = network.batch_type(*examples.inputs)
        cells = examples.cells.view(*batch.ages.shape, -1)
        targets = Observations.of(data, weights).map(lambda values: values.float().flatten()[cells.clamp(min=0)])
        self._items = _Items(batch, targets._replace(weight=targets.weight * (cells >= 0)))
        self._counting = self._items.targets.weight.flatten(1).any(1).nonzero().flatten()
        if not len(self):
            raise MortorchError(f"no window in {data} is followed by a cell that counts; use a shorter window")

    def __len__(self) -> int:
        return len(self._counting)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Item:
        item: Item = self._items[self._counting[index if isinstance(index, slice) else torch.as_tensor(index)]]
        return item


class _Items(Sequence[Item]):
    """A batch that is already stacked, in the form of the list of items that a collate function expects."""

    def __init__(self, batch: Batch, targets: Observations) -> None:
        self.batch, self.targets = batch, targets

    def __len__(self) -> int:
        return len(self.targets.weight)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        batch = type(self.batch)._make(values[index] for values in self.batch)
        return batch, self.targets.map(lambda values: values[index])

    def __iter__(self) -> Iterator[Item]:
        batches, targets = (zip(*map(torch.unbind, part), strict=True) for part in self.together())
        return zip(map(type(self.batch)._make, batches), map(Observations._make, targets), strict=True)

    def together(self) -> Item:
        return self.batch, self.targets


@checked()
class WindowDataModule(lightning.LightningDataModule):
    """The `training` windows of `data` and, with validation years, the `validation` windows.

    Validation windows read earlier years too, but only their targets in the validation years have weight.

    Args:
        data: The populations and years to cut windows from.
        validation: Data of later years, or the number of the last years of `data` to hold out.
        window: The years of history in an item.
        horizon: The years of targets in an item.
        batch_size: The windows in a batch.
        covariates: Explanatory variables by population and year.
        layout: That of a module or of another dataset; by default it comes from the training years alone.
        weights: Cell weights that broadcast to [population, age, year] of the training and validation years together.
        ends: The windows to choose from, for the training years and for all years; see `WindowDataset`.
        seed: Sets the order of the training windows.
        num_workers: The processes of each DataLoader.
    """

    def __init__(
        self,
        data: _Data,
        validation: Validation = None,
        window: Count = 10,
        horizon: Count = 1,
        batch_size: Count = 100,
        covariates: _Covariates = None,
        layout: _Layout = None,
        *,
        weights: CellWeights = None,
        ends: tuple[Ends | None, Ends | None] | None = None,
        seed: int = 0,
        num_workers: Natural = 0,
    ) -> None:
        super().__init__()
        self.batch_size, self.num_workers = batch_size, num_workers
        self._order = stream(seed, "windows")
        training, joined = held_out(data, validation)
        weights, years = _cell_weights(weights, joined), len(training.years)
        training_ends, all_ends = ends or (None, None)
        self.training = self._dataset(
            training, window, horizon, covariates, layout, weights=weights[..., :years], ends=training_ends
        )
        self.layout = self.training.layout
        self.validation: WindowDataset | None = None
        if validation is not None:
            later = torch.arange(len(joined.years), device=weights.device) >= years
            self.validation = self._dataset(
                joined, window, horizon, covariates, self.layout, weights=weights * later, ends=all_ends
            )

    def _dataset(self, data: MortalityData, *arguments: Any, weights: Tensor, ends: Ends | None) -> WindowDataset:
        return WindowDataset(data, *arguments, weights=weights, ends=ends)

    def train_dataloader(self) -> DataLoader[Item]:
        """The training windows, shuffled anew in each epoch."""
        return self.training.loader(self.batch_size, shuffle=True, generator=self._order, num_workers=self.num_workers)

    def val_dataloader(self) -> DataLoader[Item] | list[Item]:
        """Without validation years there are no batches, and Lightning skips validation."""
        return [] if self.validation is None else self.validation.loader(self.batch_size, num_workers=self.num_workers)


class PanelDataModule(WindowDataModule):
    """The training and validation examples of a `Panel` that has its facts."""

    def __init__(self, network: Panel, data: MortalityData, validation: Validation, **settings: Any) -> None:
        self._network = network
        super().__init__(data, validation, network.window, network.horizon, **settings)

    def _dataset(self, data: MortalityData, *arguments: Any, weights: Tensor, ends: Ends | None) -> WindowDataset:
        return PanelDataset(self._network, data, weights)


def _cell_weights(weights: Tensor | None, data: MortalityData) -> Tensor:
    """Cell weights [population, age, year]."""
    if weights is None:
        return data.deaths.new_ones(data.grid.shape)
    sizes = zip(reversed(weights.shape), reversed(data.grid.shape), strict=False)
    broadcasts = weights.dim() <= len(data.grid.shape) and all(size in (1, wanted) for size, wanted in sizes)
    if not (broadcasts and (weights.isfinite() & (weights >= 0)).all()):
        raise MortorchError(
            f"weights must be finite, not negative, and broadcast to {data.grid.shape}; "
            f"these have the shape {tuple(weights.shape)}"
        )
    return weights.to(data.deaths).expand(data.grid.shape)
