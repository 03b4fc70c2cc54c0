"""Stacked FFNN and LSTM ensembles of 32 members against a plain loop, at the batch sizes of Schnürch (2022)."""

from functools import partial

import torch
from common import arguments, best_rates, best_time, fit_rate
from torch import Tensor, nn

import mortorch
from mortorch import models

MEMBERS, EXAMPLES = 32, 10_000


class PlainFFNN(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embeddings = nn.ModuleList(nn.Embedding(30, size) for size in (5, 3, 2))
        self.first, self.second = (
            nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Dropout(0.05)) for inputs in (11, 75)
        )
        self.last = nn.Linear(64, 1)

    def forward(self, codes: Tensor, series: Tensor) -> Tensor:
        features = torch.cat(
            [*(embedding(codes[:, i]) for i, embedding in enumerate(self.embeddings)), series[:, 0, :1]], 1
        )
        return self.last(self.second(torch.cat([self.first(features), features], 1))).sigmoid()


class PlainLSTM(nn.Module):
    """With relu the cell has to be written out. With tanh it is nn.LSTM, which has a fused kernel."""

    def __init__(self, activation: str) -> None:
        super().__init__()
        self.embeddings = nn.ModuleList(nn.Embedding(30, size) for size in (10, 5, 2))
        self.cell = nn.Linear(15, 40) if activation == "relu" else nn.LSTM(5, 10, batch_first=True)
        self.last = nn.Linear(28, 1)

    def forward(self, codes: Tensor, series: Tensor) -> Tensor:
        if isinstance(self.cell, nn.LSTM):
            state = self.cell(series)[0][:, -1]
        else:
            state = memory = series.new_zeros(len(series), 10)
            for step in series.unbind(1):
                gates, candidate = self.cell(torch.cat([step, state], 1)).split(30, 1)
                admit, retain, emit = gates.sigmoid().chunk(3, 1)
                memory = retain * memory + admit * candidate.relu()
                state = emit * memory.relu()
        return self.last(
            torch.cat(
                [state, *(embedding(codes[:, i]) for i, embedding in enumerate(self.embeddings)), series[:, 0, :1]], 1
            )
        )


def loop_rate(networks: list[nn.Module], batch: int) -> float:
    codes, series, targets = torch.randint(30, (EXAMPLES, 3)), torch.randn(EXAMPLES, 10, 5), torch.rand(EXAMPLES, 1)
    optimizers = [torch.optim.Adam(network.parameters(), fused=True) for network in networks]

    def steps() -> None:
        for network, optimizer in zip(networks * 10, optimizers * 10, strict=True):
            rows = torch.randint(EXAMPLES, (batch,))
            optimizer.zero_grad()
            nn.functional.l1_loss(network(codes[rows], series[rows]), targets[rows]).backward()
            optimizer.step()

    return 10 * MEMBERS / best_time(steps, 3)


def main() -> None:
    data = mortorch.read(arguments(__doc__).hmd, ["SWE", "NOR", "DNK", "FIN", "NLD"], ages=(60, 89), years=(1907, 2006))
    fit_rate(models.FFNN(), data, MEMBERS, 4096, 1)  # warms up
    cases = {
        "FFNN": (models.FFNN(), PlainFFNN, 128, 8),
        "LSTM, relu": (models.LSTM(), lambda: PlainLSTM("relu"), 40, 2),
        "LSTM, tanh, against nn.LSTM": (models.LSTM(activation="tanh"), lambda: PlainLSTM("tanh"), 40, 2),
    }
    for name, (model, plain, batch, epochs) in cases.items():
        loop = partial(loop_rate, [plain() for _ in range(MEMBERS)], batch)
        stacked = partial(fit_rate, model, data, MEMBERS, batch, epochs)
        theirs, ours = best_rates({"loop": loop, "stacked": stacked}).values()
        print(f"{name:30}{ours:7.0f} member-steps/s, loop {theirs:5.0f}: {ours / theirs:.1f} x")


if __name__ == "__main__":
    main()
