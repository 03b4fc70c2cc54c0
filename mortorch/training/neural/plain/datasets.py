"""Windows of history with their targets, as a torch Dataset and a LightningDataModule."""

from collections.abc import Iterator, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates, CovariateTable
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, check_count, check_type, counted
from mortorch.models.neural.parts.batch import Batch, Layout, assemble_batch, covariate_series
from mortorch.models.neural.parts.windows import Histories, target_cells, window_ends
from mortorch.training.validation import held_out

Item = tuple[Batch, Observations]
Ends = tuple[Tensor, Tensor]


class WindowDataset(Dataset[Item]):
    """Every run of `window` years of a population, with the `horizon` years after it as targets.

    An item is a `Batch` without the example axis, and `Observations` [age, horizon] whose weight is
    0 where there is no target. A slice or a list of positions gives a whole batch. Pass the `layout`
    of the training data for any other data, so that countries keep their positions.

    `weights` are cell weights that broadcast to [population, age, year]; a window without any
    weight is left out. `ends` chooses the windows, by the rows of their populations and the
    positions of their last years.
    """

    def __init__(
        self,
        data: MortalityData,
        window: int = 10,
        horizon: int = 1,
        covariates: Covariates | CovariateTable | None = None,
        layout: Layout | None = None,
        *,
        weights: Tensor | None = None,
        ends: Ends | None = None,
    ) -> None:
        check_type("data", data, MortalityData, "mortality data, such as mortorch.read gives")
        check_type("layout", layout, Layout | None, "the layout of a module or of another dataset")
        check_count("window", window)
        check_count("horizon", horizon)
        covariates = None if covariates is None else Covariates.of(covariates)
        self.data, self.layout = data, layout or Layout.of(data, window, horizon, covariates)
        if (self.layout.window, self.layout.horizon) != (window, horizon):
            raise MortorchError(
                f"the layout is for window={self.layout.window} and horizon={self.layout.horizon}, "
                f"but the dataset has window={window} and horizon={horizon}; pass those of the layout"
            )
        self._histories = Histories.of(data)
        self._covariates = covariate_series(data, self.layout, covariates, data.mask.any(1))
        self._targets = Observations.of(data, _checked(weights, data)).map(lambda values: values.float().flatten())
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

    def loader(self, batch_size: int, **settings: Any) -> DataLoader[Item]:
        """A DataLoader with these settings that saves the time of taking each batch apart and stacking it again."""
        return DataLoader(self, batch_size, collate_fn=_Items.together, **settings)  # type: ignore[arg-type]

    def _targets_of(self, ends: Ends) -> Observations:
        cells = target_cells(self.data, ends, self.layout.horizon)
        targets = self._targets.map(lambda values: values[cells.clamp(min=0)])
        return targets._replace(weight=targets.weight * (cells >= 0))


class _Items(Sequence[Item]):
    """A batch that is already stacked, in the form of the list of items that a collate function expects."""

    def __init__(self, batch: Batch, targets: Observations) -> None:
        self.batch, self.targets = batch, targets

    def __len__(self) -> int:
        return len(self.targets.weight)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        return Batch(*(values[index] for values in self.batch)), self.targets.map(lambda values: values[index])

    def __iter__(self) -> Iterator[Item]:
        batches, targets = (zip(*map(torch.unbind, part), strict=True) for part in self.together())
        return zip(map(Batch._make, batches), map(Observations._make, targets), strict=True)

    def together(self) -> Item:
        return self.batch, self.targets


class WindowDataModule(lightning.LightningDataModule):
    """The `training` windows of `data` and, with validation years, the `validation` windows.

    `validation` is data of later years, or the number of the last years of `data` to hold out.
    Validation windows read earlier years too, but only their targets in the validation years have
    weight. The layout comes from the training years alone. `seed` sets the order of the training windows.

    `weights` broadcast to [population, age, year] of the training and validation years together,
    and `ends` holds the windows to choose from, for the training years and for all years.
    """

    def __init__(
        self,
        data: MortalityData,
        validation: MortalityData | int | None = None,
        window: int = 10,
        horizon: int = 1,
        batch_size: int = 100,
        covariates: Covariates | CovariateTable | None = None,
        layout: Layout | None = None,
        *,
        weights: Tensor | None = None,
        ends: tuple[Ends, Ends] | None = None,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        check_type("data", data, MortalityData, "mortality data, such as mortorch.read gives")
        check_type("validation", validation, MortalityData | int | None, "data of later years, or a number of years")
        if isinstance(validation, int):
            check_count("validation", validation)
        check_count("batch_size", batch_size)
        check_count("num_workers", num_workers, 0)
        self.batch_size, self.num_workers = batch_size, num_workers
        self._order = stream(seed, "windows")
        training, joined = held_out(data, validation)
        weights, years = _checked(weights, joined), len(training.years)
        training_ends, all_ends = ends or (None, None)
        self.training = WindowDataset(
            training, window, horizon, covariates, layout, weights=weights[..., :years], ends=training_ends
        )
        self.layout = self.training.layout
        self.validation: WindowDataset | None = None
        if validation is not None:
            later = torch.arange(len(joined.years), device=weights.device) >= years
            self.validation = WindowDataset(
                joined, window, horizon, covariates, self.layout, weights=weights * later, ends=all_ends
            )

    def train_dataloader(self) -> DataLoader[Item]:
        return self.training.loader(self.batch_size, shuffle=True, generator=self._order, num_workers=self.num_workers)

    def val_dataloader(self) -> DataLoader[Item] | list[Item]:
        """Without validation years there are no batches, and Lightning skips validation."""
        return [] if self.validation is None else self.validation.loader(self.batch_size, num_workers=self.num_workers)


def _checked(weights: Tensor | None, data: MortalityData) -> Tensor:
    """Cell weights [population, age, year]."""
    if weights is None:
        return data.deaths.new_ones(data.grid.shape)
    check_type("weights", weights, Tensor, "a tensor, such as mortorch.data.cell_weights gives")
    sizes = zip(reversed(weights.shape), reversed(data.grid.shape), strict=False)
    broadcasts = weights.dim() <= len(data.grid.shape) and all(own in (1, wanted) for own, wanted in sizes)
    if not (broadcasts and (weights.isfinite() & (weights >= 0)).all()):
        raise MortorchError(
            f"weights must be finite, not negative, and broadcast to {data.grid.shape}; "
            f"these have the shape {tuple(weights.shape)}"
        )
    return weights.to(data.deaths).expand(data.grid.shape)
