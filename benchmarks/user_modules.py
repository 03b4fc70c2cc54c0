"""Twenty members of a user's own module against a plain loop over ready batches, on ten countries at ages 60-89."""

import argparse
import copy
import time
from functools import partial
from pathlib import Path

import torch
from common import best_rates, fit_rate
from torch import Tensor, nn

import mortorch
from mortorch import Batch, Layout, models

MEMBERS, BATCH, WIDTH = 20, 64, 32
COUNTRIES = ["SWE", "NOR", "DNK", "FIN", "NLD", "CHE", "FRATNP", "ITA", "ESP", "GBRTENW"]
LOOP_SECONDS = 1.0


class Dense(nn.Module):
    """Predicts the change of every age from the whole window."""

    def __init__(self, layout: Layout, dropout: float = 0.0) -> None:
        super().__init__()
        ages = len(layout.ages)
        hidden = [nn.Linear(ages * layout.window, WIDTH), nn.ReLU(), *([nn.Dropout(dropout)] if dropout else [])]
        self.layers = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(WIDTH, ages))

    def forward(self, batch: Batch) -> Tensor:
        return batch.log_rates[..., -1:] + self.layers(batch.log_rates)[..., None]


class Recurrent(nn.Module):
    """Reads the window year by year."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.gru, self.last = nn.GRU(len(layout.ages), WIDTH, batch_first=True), nn.Linear(WIDTH, len(layout.ages))

    def forward(self, batch: Batch) -> Tensor:
        states, _ = self.gru(batch.log_rates.transpose(1, 2))
        return batch.log_rates[..., -1:] + self.last(states[:, -1])[..., None]


class Attending(nn.Module):
    """Each year is a token. The layer has PyTorch's default dropout."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(len(layout.ages), WIDTH), nn.Linear(WIDTH, len(layout.ages))
        self.positions = nn.Parameter(torch.zeros(layout.window, WIDTH))
        self.layer = nn.TransformerEncoderLayer(WIDTH, nhead=4, dim_feedforward=2 * WIDTH, batch_first=True)

    def forward(self, batch: Batch) -> Tensor:
        tokens = self.layer(self.first(batch.log_rates.transpose(1, 2)) + self.positions)
        return batch.log_rates[..., -1:] + self.last(tokens[:, -1])[..., None]


CASES = {  # the model, and the epochs of a fit: the default, or fewer where a step is slow
    "dense": (models.Neural(Dense), 50),
    "dropout": (models.Neural(Dense, dropout=0.1), 50),
    "gru": (models.Neural(Recurrent), 12),
    "transformer": (models.Neural(Attending), 6),
}


def loop_rate(model: models.Neural, data: mortorch.MortalityData) -> float:
    """Member-steps per second of bare steps, with the fit's loss and optimiser, on batches that are cut beforehand."""
    prepared = copy.copy(model)
    prepared.facts = model.study(data)
    inputs, cells, _ = prepared.examples(data)
    log_rates = data.log_rates.flatten()[cells, None].float()
    batches = [
        (Batch(*(field[rows] for field in inputs)), log_rates[rows])
        for rows in torch.randperm(len(log_rates)).split(BATCH)[:-1]
    ]
    steps, seconds = 0, 0.0
    while seconds < LOOP_SECONDS:  # one member after the other, so that its weights stay in the cache
        network = prepared.construct()
        optimizer = torch.optim.Adam(network.parameters(), fused=True)
        start = time.perf_counter()
        for batch, target in batches:
            optimizer.zero_grad()
            nn.functional.l1_loss(network(batch), target).backward()
            optimizer.step()
        steps, seconds = steps + len(batches), seconds + time.perf_counter() - start
    return steps / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hmd", type=Path, help="a folder with HMD deaths and exposures")
    parser.add_argument("--modules", nargs="+", choices=CASES, default=list(CASES), help="those to time")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many counts")
    parsed = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    data = mortorch.read(parsed.hmd, COUNTRIES, ages=(60, 89), years=(1950, 2016))
    fit_rate(CASES["dense"][0], data, MEMBERS, BATCH, 1)  # warms up
    for name in parsed.modules:
        model, epochs = CASES[name]
        loop, stacked = partial(loop_rate, model, data), partial(fit_rate, model, data, MEMBERS, BATCH, epochs)
        theirs, ours = best_rates({"loop": loop, "stacked": stacked}, parsed.rounds).values()
        print(f"{name:14}{ours:7.0f} member-steps/s, loop {theirs:5.0f}: {ours / theirs:.1f} x")


if __name__ == "__main__":
    main()
