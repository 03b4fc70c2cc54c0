"""The scales on which a network works: those of its inputs, and that of its last layer."""

from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn import functional

Output = Literal["log", "sigmoid", "softplus", "relu"]
Scaling = Literal["standard", "minmax", "none"]
OUTPUTS, SCALINGS = get_args(Output), get_args(Scaling)
_LEAST_SPREAD = 0.05


def to_log_rate(values: Tensor, output: str) -> Tensor:
    """The log rate behind a last layer that gives log rates, or rates through an activation."""
    if output == "log":
        return values
    if output == "sigmoid":
        return functional.logsigmoid(values)
    rate = functional.softplus(values) if output == "softplus" else values
    return rate.clamp(min=1e-10).log()


def from_log_rate(log_rate: Tensor, output: str) -> Tensor:
    """The inverse of `to_log_rate`, to start an output bias at the mean rate."""
    rate = log_rate.exp().clamp(max=0.99)
    return {"log": log_rate, "sigmoid": rate.logit(), "softplus": rate.expm1().log(), "relu": rate}[output]


def scaling_of(values: Tensor, method: str) -> Tensor:
    """Centre and spread along the first axis, stacked."""
    if method == "standard":
        centre, spread = values.mean(0), values.std(0, correction=0)
    elif method == "minmax":
        centre, spread = values.amin(0), values.amax(0) - values.amin(0)
    else:
        centre, spread = torch.zeros_like(values[0]), torch.ones_like(values[0])
    # An input that barely moves in training would otherwise magnify every later change.
    return torch.stack([centre, spread.clamp(min=_LEAST_SPREAD)])


def scaled(values: Tensor, scaling: Tensor) -> Tensor:
    centre, spread = scaling.to(values)
    return (values - centre) / spread
