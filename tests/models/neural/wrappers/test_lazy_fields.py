"""A training step gathers only the fields of a batch that the module reads."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

import mortorch
from mortorch import Batch, Ensemble, Intervals, Trainer, WithLoss
from mortorch.models import Neural
from mortorch.models.neural.parts.lazy_batch import lazy_batch
from tests.helpers import from_log_rates, randn

AGES, WINDOW = 7, 3
FIELDS = Batch(*(torch.arange(10).view(5, 2) + place for place in range(len(Batch._fields))))._replace(
    covariates=torch.zeros(5, 0, 2), has_exposure=torch.tensor([True, False, True, True, False])
)
READINGS = {
    "names": lambda batch: [getattr(batch, name) for name in Batch._fields],
    "unpacking": lambda batch: [*batch],
    "positions": lambda batch: [batch[0], batch[-1], *batch[2:5]],
    "replacing": lambda batch: batch._replace(deaths=batch.exposure),
    "dictionary": lambda batch: batch._asdict().values(),
    "joining": lambda batch: batch[:1] + batch + batch,
    "rebuilding": lambda batch: type(batch)(*batch),
    "tree": lambda batch: _pytree.tree_map(torch.clone, batch),
    "reversing": reversed,
    "copying": copy.copy,
    "pickling": lambda batch: pickle.loads(pickle.dumps(batch)),
}


@pytest.mark.parametrize("reading", READINGS.values(), ids=READINGS)
def test_a_lazy_batch_reads_like_a_batch(reading):
    rows = torch.tensor([4, 0, 4])
    lazy, plain = lazy_batch(Batch, FIELDS, rows), Batch(*(values[rows] for values in FIELDS))
    assert isinstance(lazy, Batch)
    for found, expected in zip(reading(lazy), reading(plain), strict=True):
        assert found.dtype == expected.dtype
        assert torch.equal(found, expected)


class Reader(nn.Module):
    """It may read the other sex and add a term, but only in the short last batch of training, which no trial sees."""

    def __init__(self, layout, late=False):
        super().__init__()
        self.late, self.layer = late, nn.Linear(layout.window, 1)

    def forward(self, batch):
        output = batch.log_rates[..., -1:] + 0.01 * self.layer(batch.log_rates)
        if self.late and self.training and len(batch.log_rates) < 8:
            return WithLoss(output + 0.01 * self.layer(batch.other_log_rates), self.layer.weight.square().sum())
        return output


class Eager(Neural):
    """Its own `cell_losses` gets every field."""

    def cell_losses(self, given, observed, loss):
        assert all(values.isfinite().all() and values.dim() > 1 for values in (*given, *observed))
        return super().cell_losses(given, observed, loss)


class Gathers(TorchDispatchMode):
    """Counts the gatherings of windows and of targets, by the numbers in an example."""

    def __init__(self):
        super().__init__()
        self.widths = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function in (torch.ops.aten.index_select.default, torch.ops.aten.embedding.default):
            self.widths.append(args[0][0].numel())
        return function(*args, **kwargs or {})


def fit(model, epochs=1, **options):
    data = from_log_rates(-4 + 0.1 * randn(2, AGES, 13))
    trainer = Trainer(max_epochs=epochs, batch_size=8, progress=False)
    return mortorch.fit(model, data, trainer=trainer, ensemble=Ensemble(2), intervals=Intervals(noise=False), **options)


@pytest.mark.parametrize("loss", ["mae", "poisson"])
def test_a_field_that_is_read_late_trains_as_in_a_whole_batch(loss):
    lazy, eager = (fit(kind(Reader, WINDOW, late=True), loss=loss) for kind in (Neural, Eager))
    assert torch.equal(lazy.losses, eager.losses)
    assert not torch.equal(lazy.losses, fit(Neural(Reader, WINDOW), loss=loss).losses)
    for name, values in lazy.network.stack.state_dict().items():
        assert torch.equal(values, eager.network.stack.state_dict()[name])


@pytest.mark.parametrize(("kind", "windows", "targets"), [(Neural, 1, 2), (Eager, 8, 5)])
def test_a_step_gathers_only_what_is_read(kind, windows, targets):
    with Gathers() as gathers:
        fit(kind(Reader, WINDOW))
    steps = 3
    assert gathers.widths.count(AGES * WINDOW) == steps * windows
    assert gathers.widths.count(AGES) == steps * targets  # the field of the ages is as wide as a target
