"""Windows as a Dataset and a DataModule."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from mortorch.errors import MortorchError
from mortorch.training.neural.plain.datasets import WindowDataModule, WindowDataset
from tests.helpers import close


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip([*first[0], *first[1]], [*second[0], *second[1]], strict=True))


def test_an_item_holds_a_window_and_the_years_after_it(small):
    hidden = torch.zeros_like(small.mask)
    hidden[1, 4, 12] = True
    dataset = WindowDataset(small.masked(hidden), window=8, horizon=3)
    assert len(dataset) == 4 * 22
    batch, targets = dataset[22 + 3]
    assert batch.years.tolist() == list(range(1983, 1991))
    assert batch.future_years.tolist() == [1991, 1992, 1993]
    close(batch.log_rates, small.log_rates[1, :, 3:11], 1e-6)
    close(batch.other_deaths, small.deaths[0, :, 3:11], 1e-6)
    close(targets.weight, ~hidden[1, :, 11:14])
    close(targets.deaths, (small.deaths * ~hidden)[1, :, 11:14], 1e-6)
    assert dataset[-1][1].weight.sum(0).tolist() == [15, 0, 0]
    assert len(list(dataset)) == len(dataset)


def test_every_way_to_a_batch_gives_the_same(small):
    dataset = WindowDataset(small, horizon=2)
    stacked = torch.utils.data.default_collate([dataset[index] for index in range(7)])
    for other in (next(iter(DataLoader(dataset, 7))), next(iter(dataset.loader(7))), dataset[:7]):
        assert same(stacked, other)
    assert same(dataset[[5, 2]], next(iter(DataLoader(torch.utils.data.Subset(dataset, [5, 2]), 2))))


@pytest.mark.parametrize("as_number", [True, False])
def test_validation_years_reach_neither_training_nor_the_layout(small, as_number):
    def windows(factor):
        late = torch.tensor(small.years) > 2004
        data = replace(small, deaths=small.deaths * torch.where(late, factor, 1))
        table = pd.DataFrame({"year": small.years, "heat": torch.arange(30) * torch.where(late, factor, 1)})
        parts = (data, 5) if as_number else (data.select(years=(1980, 2004)), data.select(years=(2005, 2009)))
        return WindowDataModule(*parts, horizon=3, covariates=table)

    plain, changed = windows(1), windows(2)
    assert same(plain.training[:], changed.training[:])
    assert not same(plain.validation[:], changed.validation[:])
    for name in ("mean", "std", "high", "covariate_mean"):
        close(getattr(plain.layout, name), getattr(changed.layout, name))
    batch, targets = plain.validation[:]
    assert torch.equal(targets.weight.any(1), (batch.future_years > 2004) & (batch.future_years <= 2009))
    assert targets.weight.sum() == 4 * 15 * 5 * 3
    assert batch.mask.all()


def test_the_order_follows_from_the_seed_and_changes_each_epoch(small):
    def epochs(seed):
        windows = WindowDataModule(small, seed=seed)
        return [next(iter(windows.train_dataloader()))[0].years.tolist() for _ in range(2)]

    assert epochs(0) == epochs(0) != epochs(1)
    assert epochs(0)[0] != epochs(0)[1]


def test_bad_settings_are_named(small):
    layout = WindowDataset(small).layout
    for make, message in (
        (lambda: WindowDataset(small, window=30), "31 years in a row"),
        (lambda: WindowDataset(small, horizon=0), "horizon must be"),
        (lambda: WindowDataset(small, window=5, layout=layout), "window=10"),
        (lambda: WindowDataset(small, weights=torch.ones(7)), "broadcast"),
        (lambda: WindowDataset(small.deaths), "mortality data"),
        (lambda: WindowDataModule(small, small), "without overlap"),
        (lambda: WindowDataModule(small, 0), "validation must be"),
        (lambda: WindowDataModule(small, seed=0.5), "seed must be a whole number"),
        (lambda: WindowDataset(small, covariates=3), "covariates must be a table"),
        (lambda: WindowDataset(small).loader(0), "batch_size must be"),
    ):
        with pytest.raises(MortorchError, match=message):
            make()
