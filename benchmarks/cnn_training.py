"""Member-steps per second of CNN ensemble training (default architecture, batch 100) against plain PyTorch."""

import copy
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from common import arguments, best_rates, best_time, fit_rate, in_child, peak_gigabytes
from torch import Tensor, nn

import mortorch
from mortorch.models import CNN

MEMBERS, MANY_MEMBERS, BATCH = 16, 64, 100
PRODUCT_SECONDS, ROUNDS = 2, 5
# Two flops per multiply-add; each layer runs forward, for its weights and, but for the first, for its input.
FLOP = 2 * BATCH * (2 * 98 * 8 * 10 * 9 + 3 * 46 * 2 * 10 * 90 + 3 * (230 * 50 + 50 * 101))


def sequential() -> nn.Module:
    blocks = [layer for channels in (1, 10) for layer in (nn.Conv2d(channels, 10, 3), nn.ReLU(), nn.AvgPool2d(2))]
    return nn.Sequential(*blocks, nn.Flatten(), nn.Linear(230, 50), nn.Linear(50, 101))


def loop_step(windows: Tensor, targets: Tensor, layout: torch.memory_format) -> Callable[[], None]:
    networks = [sequential().to(memory_format=layout) for _ in range(MEMBERS)]
    optimizers = [torch.optim.Adam(network.parameters(), fused=True) for network in networks]

    def step() -> None:
        for network, optimizer in zip(networks, optimizers, strict=True):
            rows = torch.randint(len(windows), (BATCH,))
            optimizer.zero_grad()
            nn.functional.l1_loss(network(windows[rows]), targets[rows]).backward()
            optimizer.step()

    return step


def vmap_step(windows: Tensor, targets: Tensor) -> Callable[[], None]:
    networks = [sequential() for _ in range(MEMBERS)]
    parameters, _ = torch.func.stack_module_state(networks)
    skeleton = copy.deepcopy(networks[0]).to("meta")
    optimizer = torch.optim.Adam(parameters.values(), fused=True)
    predict = torch.vmap(lambda parameters, batch: torch.func.functional_call(skeleton, parameters, (batch,)))

    def step() -> None:
        rows = torch.randint(len(windows), (MEMBERS, BATCH))
        optimizer.zero_grad()
        (predict(parameters, windows[rows]) - targets[rows]).abs().mean((1, 2)).sum().backward()
        optimizer.step()

    return step


def step_rate(step: Callable[[], None]) -> float:
    return 5 * MEMBERS / best_time(lambda: [step() for _ in range(5)], 3)


def product_rate(matrix: Tensor) -> float:
    """Flops per second of a large matrix product, kept up for some seconds, as training is."""
    start, products = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < PRODUCT_SECONDS:
        torch.mm(matrix, matrix)
        products += 1
    return products * 2 * len(matrix) ** 3 / seconds


def print_share_of_product_rate(data: mortorch.MortalityData, members: int, epochs: int) -> None:
    """Each fit is set against the products just before and after it, since a shared machine changes its pace."""
    matrix = torch.randn(2048, 2048)
    products, fits = [product_rate(matrix)], []
    for _ in range(ROUNDS):
        fits.append(FLOP * fit_rate(CNN(), data, members, BATCH, epochs))
        products.append(product_rate(matrix))
    shares = [fit / statistics.mean(products[turn : turn + 2]) for turn, fit in enumerate(fits)]
    ours, product, share = map(statistics.median, (fits, products, shares))
    print(
        f"{members:3} members: {ours / 1e9:.0f} GFLOP/s against {product / 1e9:.0f} for the matrix product: "
        f"{share:.0%} ({min(shares):.0%} to {max(shares):.0%})"
    )


def main() -> None:
    given = arguments(__doc__)
    data = mortorch.read(given.hmd, ages=(0, 100), years=(1751, 2006))
    small = data.select(countries=data.grid.countries[:16])
    fit_rate(CNN(), small, 2, BATCH, 1)  # compiles the kernels
    if given.child:
        print(fit_rate(CNN(), small, int(given.child), BATCH, 1), peak_gigabytes())
        return
    windows, targets = torch.randn(6294, 1, 101, 10), torch.randn(6294, 101)
    steps = {
        "loop of nn.Sequential": loop_step(windows, targets, torch.contiguous_format),
        "loop, channels last": loop_step(windows, targets, torch.channels_last),
        "torch.func.vmap": vmap_step(windows, targets),
    }
    measures = {name: partial(step_rate, step) for name, step in steps.items()}
    for kernel in ("plain", "banded"):
        measures[f"mortorch, model.kernel={kernel}"] = partial(fit_rate, CNN(kernel=kernel), small, MEMBERS, BATCH, 1)
    measures["mortorch"] = partial(fit_rate, CNN(), data, MEMBERS, BATCH, 10)
    rates = best_rates(measures)
    baseline = max(rates[name] for name in steps)
    for name, rate in rates.items():
        print(f"{name:32}{rate:6.0f} member-steps/s {rate / baseline:6.1f} x")
    print_share_of_product_rate(data, MEMBERS, epochs=10)
    print_share_of_product_rate(data, MANY_MEMBERS, epochs=3)
    print(f"One epoch on {len(small.populations)} populations:")
    for members in (100, 1000):
        rate, memory = in_child(members)
        print(f"{members:5} members: {rate:.0f} member-steps/s, {memory:.2f} GB")


if __name__ == "__main__":
    main()
