"""The warning for a module in which one example of a batch informs another."""

import warnings

import pytest
import torch
from torch import nn

import mortorch
from mortorch import MortorchWarning, models


class Layered(nn.Module):
    """Fits `Custom`, `Neural` and `Panel`. Its last layer starts at 0, which hides what comes before it."""

    def __init__(self, layout=None, ages=None, window=10, way="apart"):
        super().__init__()
        self.way, self.first, self.last = way, nn.Linear(window, 4), nn.Linear(4, 1)
        self.norm, self.dropout = nn.BatchNorm1d(4, track_running_stats=False), nn.Dropout(0.5)
        nn.init.zeros_(self.last.weight)

    def forward(self, batch):
        windows = batch if isinstance(batch, torch.Tensor) else batch.log_rates
        state = self.first(windows)
        if self.way == "attention" or (self.way == "in training" and self.training):
            flat = state.flatten(1)[None]
            state = nn.functional.scaled_dot_product_attention(flat, flat, flat, scale=1e-3).view_as(state)
        elif self.way == "earlier":
            state = state.cumsum(0)
        else:
            state = self.dropout(self.norm(state.flatten(0, -2))).view_as(state)
        return windows[..., -1] + self.last(state)[..., 0]


@pytest.mark.parametrize("wrapper", [models.Neural, models.Custom, models.Panel])
@pytest.mark.parametrize("way", ["attention", "in training", "earlier"])
def test_mixing_gets_a_warning_that_names_panel(wrapper, way, small):
    with pytest.warns(MortorchWarning, match=r"Layered mixes the examples .* models\.Panel"):
        wrapper(Layered, way=way).study(small)


@pytest.mark.parametrize("wrapper", [models.Neural, models.Custom, models.Panel])
def test_batch_normalisation_and_dropout_get_none(wrapper, small):
    with warnings.catch_warnings(record=True, action="always") as caught:
        wrapper(Layered).study(small)
    assert not caught


def test_a_fit_warns_once(small):
    trainer, intervals = mortorch.Trainer(max_epochs=1, progress=False), mortorch.Intervals(noise=False)
    with pytest.warns(MortorchWarning, match="mixes the examples") as caught:
        mortorch.fit(models.Neural(Layered, way="earlier"), small, loss="mse", trainer=trainer, intervals=intervals)
    assert len(caught) == 1
