"""Puts a user's own nn.Module into bagging, intervals, backtests and Hydra."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call

from mortorch.errors import MortorchError
from mortorch.models.neural.layers import Generators, RandomLayer
from mortorch.models.neural.network import Recipe
from mortorch.models.neural.recursive import RecursiveNetwork


class LinearFilter(nn.Module):
    """The smallest module that `Custom` takes: next year is the last one plus a filter of the window."""

    def __init__(self, ages: int, window: int) -> None:
        super().__init__()
        self.filter = nn.Linear(window, 1, device="cpu")

    def forward(self, windows: Tensor) -> Tensor:
        change: Tensor = self.filter(windows - windows[..., -1:])
        return windows[..., -1] + change[..., 0]


class Custom(RecursiveNetwork):
    """An ensemble of `module(ages=..., window=..., **settings)`.

    The module maps scaled log rates [example, age, window] to the next year's [example, age], on
    the scale of the window's last year. Members run under vmap, or one by one if the module draws
    random numbers or has an operation that vmap lacks. To load a checkpoint, import the module's
    class first.
    """

    recipe = Recipe(members=10, max_epochs=50, learning_rate=3e-3, schedule="one_cycle")

    def __init__(
        self, module: type[nn.Module] | str, window: int = 10, scaling: str = "standard", **settings: Any
    ) -> None:
        super().__init__(window, scaling)
        self.kind, self.settings = _imported(module) if isinstance(module, str) else module, settings
        if not (isinstance(self.kind, type) and issubclass(self.kind, nn.Module)):
            raise MortorchError(
                f"Custom takes a subclass of nn.Module (the class, not an instance), not {module!r:.80}"
            )

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"module": f"{self.kind.__module__}.{self.kind.__qualname__}"}

    def with_arguments(self, **changes: Any) -> Self:
        return super().with_arguments(**{"module": self.kind} | changes)

    def build(self, generators: Generators) -> nn.Module:
        members = []
        for generator in generators:
            with _seeded(generator, torch.device("cpu")):
                members.append(self.kind(ages=len(self.facts["ages"]), window=self.window, **self.settings))
        return _Members(members)

    def forward(self, windows: Tensor) -> Tensor:
        values: Tensor = self.stack(windows)
        if values.shape != windows.shape[:3]:
            raise MortorchError(
                f"{self.kind.__name__} must return {list(windows.shape[1:3])}, not {list(values.shape[1:])}"
            )
        centre, spread = self.facts["scaling"].to(values)[..., -1]
        return centre + spread * values


def _imported(name: str) -> Any:
    """Finds a class among the modules that are loaded. A checkpoint must not cause an import."""
    module, _, kind = name.rpartition(".")
    if not hasattr(sys.modules.get(module), kind):
        raise MortorchError(f"it needs the class {name}; import {module} first (imports=[{module}])")
    return getattr(sys.modules[module], kind)


@contextmanager
def _seeded(generator: torch.Generator, device: torch.device) -> Iterator[None]:
    """Plain modules draw from the global generator; this lends them a member's stream."""
    seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        yield


class _Members(RandomLayer):
    def __init__(self, members: list[nn.Module]) -> None:
        super().__init__()
        self.skeleton = (members[0],)  # in a tuple, so that its own parameters are not registered
        self.vectorised = True
        parameters, buffers = torch.func.stack_module_state(members)
        if not parameters:
            raise MortorchError(f"{type(members[0]).__name__} has no parameters to train")
        self.names = [*parameters, *buffers]
        for name, values in parameters.items():
            self.register_parameter(_flat(name), nn.Parameter(values.detach(), values.requires_grad))
        for name, values in buffers.items():
            self.register_buffer(_flat(name), values)

    def forward(self, windows: Tensor) -> Tensor:
        module, state = self.skeleton[0].train(self.training), {name: getattr(self, _flat(name)) for name in self.names}

        def run(own: dict[str, Tensor], batch: Tensor) -> Tensor:
            result: Tensor = functional_call(module, own, (batch,))
            return result

        # A failed attempt could have changed buffers, so modules with buffers do not try.
        if self.vectorised and not self._buffers:
            try:
                return torch.as_tensor(torch.vmap(run)(state, windows), device=windows.device)
            except RuntimeError:
                self.vectorised = False
        results = []
        for member, batch in enumerate(windows):
            with _seeded(self.generators[member], batch.device) if self.training else nullcontext():
                results.append(run({name: values[member] for name, values in state.items()}, batch))
        return torch.stack(results)


def _flat(name: str) -> str:
    return "module/" + name.replace(".", "/")
