"""Explicit random streams. They live on the CPU, so a seed draws the same on every device."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Generator, Tensor


def derive_seed(*keys: int | str) -> int:
    """A seed that depends on all keys, for example on (seed, "order", member, epoch)."""
    text = "/".join(map(str, keys))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest(), "big")


def stream(*keys: int | str) -> Generator:
    return Generator("cpu").manual_seed(derive_seed(*keys))


def draw_seed(generator: Generator) -> int:
    """A seed for another generator, taken from this one."""
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


def normal(shape: Sequence[int], generator: Generator, like: Tensor) -> Tensor:
    # Single precision is several times faster to draw, and plenty for noise.
    return torch.randn(*shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def uniform(shape: Sequence[int], generator: Generator, like: Tensor) -> Tensor:
    return torch.rand(*shape, generator=generator, dtype=like.dtype, device="cpu").to(like)


def poisson(mean: Tensor, generator: Generator) -> Tensor:
    return torch.poisson(mean.detach().cpu(), generator=generator).to(mean)


def binomial(count: Tensor, probability: Tensor, generator: Generator) -> Tensor:
    return torch.binomial(count.detach().cpu(), probability.detach().cpu(), generator=generator).to(count)
