"""Checks a network's kernel against the plain one, and times it, on members that are made for the purpose."""

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from mortorch._utils.randomness import stream
from mortorch.models.neural.network import Network
from mortorch.models.neural.parts.layers import RandomLayer
from mortorch.training.losses import Loss
from mortorch.training.neural.bagging.plan import Supervised
from mortorch.training.numerics import without_tf32

_HALF_TYPES = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_COMPARED_AT_EACH_END = 4  # members; an offset that overflows shows in the last ones
_OUTPUT_TOLERANCE = 1e-4
_GRADIENT_TOLERANCE = 2e-2  # rounding puts a few sums on the other side of a relu, which switches whole terms
_ROUNDING_ALLOWANCE = 5  # times the plain kernel's own error in the run's precision
_BIAS_SPREAD = 0.1
_MOST_TIMED_STEPS, _ENOUGH_SECONDS = 10, 0.3

Results = dict[str, Tensor]


class WrongKernelError(ArithmeticError):
    """A kernel's results are not those of the plain one."""


class Trial:
    """A step of `members` members, each on a batch of its own. It draws on no random stream of the run."""

    def __init__(
        self,
        plain: Network,
        examples: Supervised,
        loss: Loss,
        members: int,
        batch_size: int,
        device: torch.device,
        precision: str,
    ) -> None:
        self.plain, self.loss, self.device, self.precision = plain, loss.for_members(), device, precision
        self.everyone = range(members)
        self.compared = sorted({*self.everyone[:_COMPARED_AT_EACH_END], *self.everyone[-_COMPARED_AT_EACH_END:]})
        shape = members, min(batch_size, examples.size)
        rows = torch.randint(examples.size, shape, generator=stream("trial", "rows"), device="cpu")
        self.batch = examples.take(rows.to(examples.inputs[0].device)).to(device)

    def check(self, candidate: Network) -> None:
        """Raises `WrongKernelError` unless outputs and gradients are right, in float32 and in the run's precision."""
        with without_tf32():  # its rounding would hide a fault
            expected = self._results(self.plain, self.compared, mixed=False)
            errors = _errors(self._results(candidate, self.everyone, mixed=False), expected)
        limits = dict.fromkeys(expected, _GRADIENT_TOLERANCE) | {"output": _OUTPUT_TOLERANCE}
        _require(errors, limits, "float32")
        rounding = _errors(self._results(self.plain, self.compared, mixed=True), expected)
        limits = {name: limit + _ROUNDING_ALLOWANCE * rounding[name] for name, limit in limits.items()}
        _require(_errors(self._results(candidate, self.everyone, mixed=True), expected), limits, self.precision)

    def seconds_per_step(self, candidate: Network) -> float:
        """The best of a few steps after a first one, in which kernels are compiled."""
        probe = self._probe(candidate, self.everyone)
        self._timed_step(probe)
        times: list[float] = []
        while len(times) < _MOST_TIMED_STEPS and sum(times) < _ENOUGH_SECONDS:
            times.append(self._timed_step(probe))
        return min(times)

    @torch.enable_grad()
    def _timed_step(self, probe: Network) -> float:
        start = time.perf_counter()
        with self._autocast():
            cells = probe.cell_losses(list(self.batch.inputs), self.batch.targets, self.loss)
        gradients = torch.autograd.grad(cells.mean(), list(_trained(probe).values()))
        gradients[0].sum().item()  # waits for the device
        return time.perf_counter() - start

    @torch.enable_grad()
    def _results(self, network: Network, members: Sequence[int], mixed: bool) -> Results:
        """The output and gradients of the compared members.

        The gradients are those of a fixed random mixture of the outputs, as a loss may have kinks of its own.
        """
        probe = self._probe(network, members)
        rows = torch.tensor(members, device=self.device)
        with self._autocast() if mixed else nullcontext():
            output = probe(*(values[rows] for values in self.batch.inputs)).float()
        mixture = torch.randn(output.shape[1:], generator=stream("trial", "mixture"), device="cpu").to(output)
        trained = _trained(probe)
        gradients = torch.autograd.grad((output * mixture).sum() / len(mixture), list(trained.values()))
        names = [f"gradient of {name}" for name in trained]
        results = {"output": output} | dict(zip(names, gradients, strict=True))
        places = [members.index(member) for member in self.compared]
        return {name: values.detach().cpu()[places].reshape(len(places), -1) for name, values in results.items()}

    def _probe(self, network: Network, members: Sequence[int]) -> Network:
        generators = [stream("trial", member) for member in members]
        probe = network.spawn(generators).train()
        for values in (parameter.detach() for parameter in probe.parameters() if not parameter.any()):
            for row, generator in zip(values, generators, strict=True):  # a bias of zero would hide a fault
                row.normal_(0, _BIAS_SPREAD, generator=generator)
        for layer in probe.modules():
            if isinstance(layer, RandomLayer):
                layer.reseed(generators)
        return probe.to(self.device)

    def _autocast(self) -> AbstractContextManager[Any]:
        half = _HALF_TYPES.get(self.precision)
        return torch.autocast(self.device.type, half) if half else nullcontext()


def _trained(network: Network) -> dict[str, Tensor]:
    return {name: values for name, values in network.stack.named_parameters() if values.requires_grad}


def _errors(found: Results, expected: Results) -> dict[str, float]:
    """The worst member's distance from what is expected, relative to the members' mean size."""
    tiny = torch.finfo(torch.float32).tiny
    return {
        name: float((found[name] - values).norm(dim=1).max() / values.norm(dim=1).mean().clamp(min=tiny))
        for name, values in expected.items()
    }


def _require(errors: dict[str, float], limits: dict[str, float], precision: str) -> None:
    for name, error in errors.items():
        if not error <= limits[name]:  # also if it is NaN
            raise WrongKernelError(f"the {name} differs from the plain kernel's by {error:.2%} in {precision}")
