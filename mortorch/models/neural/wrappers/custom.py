"""Puts a user's own nn.Module, from log rates to the next year's, into bagging, intervals, backtests and Hydra."""

import copy
from typing import Any

from torch import Tensor, nn

from mortorch._utils.arguments import (
    Count,
    checked,
)
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.parts.scaling import Scaling
from mortorch.models.neural.recursive import RecursiveNetwork
from mortorch.models.neural.wrappers.mixing import warn_of_mixing
from mortorch.models.neural.wrappers.wrapper import ModuleClass, ModuleWrapper


class LinearFilter(nn.Module):
    """The smallest module that `Custom` takes: next year is the last one plus a filter of the window."""

    def __init__(self, ages: int, window: int) -> None:
        super().__init__()
        self.filter = nn.Linear(window, 1, device="cpu")

    def forward(self, windows: Tensor) -> Tensor:
        change: Tensor = self.filter(windows - windows[..., -1:])
        return windows[..., -1] + change[..., 0]


@checked("model")
class Custom(ModuleWrapper, RecursiveNetwork):
    """An ensemble of `module(ages=..., window=..., **settings)`.

    The module maps scaled log rates [example, age, window] to the next year's [example, age], on
    the scale of the window's last year. Members run under vmap, or one by one if the module has
    an operation that vmap lacks. `Neural` gives a module more to read and to return.

    Args:
        module: The module's class, or its dotted path. To load a checkpoint, import the class first.
        window: The years that it reads.
        scaling: How the inputs are scaled: to mean 0 and variance 1 ("standard"), to 0-1 ("minmax"), or not ("none").
        **settings: Further arguments of the module's constructor.
    """

    recipe = Recipe(members=10, max_epochs=50, learning_rate=3e-3, schedule="one_cycle")

    def __init__(self, module: ModuleClass, window: Count = 10, scaling: Scaling = "standard", **settings: Any) -> None:
        super().__init__(window, scaling)
        self.wrap(module, settings)

    def construct(self) -> nn.Module:
        sizes = {"ages": len(self.facts["ages"]), "window": self.window}
        self.check_constructor("ages=..., window=...", **sizes)
        return self.kind(**sizes, **self.settings)

    def study(self, data: MortalityData) -> dict[str, Any]:
        draft = copy.copy(self)
        draft.facts = super().study(data)
        windows = draft.examples(data).inputs[0][:3]
        warn_of_mixing(draft.instance(stream("trial")), [windows], lambda module, given: module(*given))
        return draft.facts

    def forward(self, windows: Tensor) -> Tensor:
        values: Tensor = self.stack(windows)
        if values.shape != windows.shape[:3]:
            raise MortorchError(
                f"{self.kind.__name__} must return {list(windows.shape[1:3])}, not {list(values.shape[1:])}"
            )
        centre, spread = self.fact_on("scaling", values.device)[..., -1]
        return centre + spread * values
