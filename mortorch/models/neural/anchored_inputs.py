"""What the anchored network sees: changes from each age's recent level, and how noisy they are."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mortorch.data import MortalityData
from mortorch.models.neural.windows import cut_windows
from mortorch.randomness import uniform

ANCHOR_YEARS = 3
# Years before the jump-off, pooled the more the older they are.
SPANS = ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 7), (7, 10), (10, 13), (13, 16), (16, 20))
WINDOW = SPANS[-1][1]
CHANNELS = 5 * len(SPANS) + 10
_ASSUMED_EXPOSURE = 30_000.0  # per age, for rates that come without one


class Windows(NamedTuple):
    """[window, (own, other sex), age, year], with zeros where there is no data."""

    deaths: Tensor
    exposure: Tensor


class Inputs(NamedTuple):
    """`features` is [window, age, channel]. `levels` holds [window, age, (smooth, rough, present)].

    Smooth plus rough is the anchor, each age's log rate over the last three years.
    """

    features: Tensor
    levels: Tensor


def counts_of(data: MortalityData) -> tuple[Tensor, Tensor]:
    scale = data.mask * (1.0 if data.has_exposure else _ASSUMED_EXPOSURE)
    return (data.deaths * scale).float(), (data.exposure * scale).float()


def windows_of(data: MortalityData, population: Tensor, end: Tensor) -> Windows:
    labels = list(zip(data.grid.countries, data.grid.sexes, strict=True))
    opposite = [(country, {"female": "male", "male": "female"}.get(sex or "", "")) for country, sex in labels]
    other = population.new_tensor([labels.index(label) if label in labels else len(labels) for label in opposite])
    parts = []
    for counts in counts_of(data):
        padded = torch.nn.functional.pad(counts, (WINDOW, 0, 0, 0, 0, 1))  # an empty population stands in for none
        parts.append(
            torch.stack(
                [cut_windows(padded, (rows, end + WINDOW), WINDOW) for rows in (population, other[population])], 1
            )
        )
    return Windows(*parts)


def disturbed(windows: Windows, ages: Tensor, generator: Generator) -> Windows:
    """The windows as users may have them: with a passing shock, fewer ages or years, or one sex only."""
    draws = uniform((11, len(windows.deaths), 1, 1, 1), generator, windows.deaths)
    back, age = torch.arange(WINDOW - 1, -1, -1, device=ages.device), ages[:, None]
    onset, length = (draws[0] ** 1.5 * 10).floor(), (1 + 3 * draws[1]).floor()
    during = (back <= onset) & (back > onset - length)
    course = 0.5 + uniform((len(windows.deaths), 1, 1, WINDOW), generator, windows.deaths) / 2
    profile = torch.sigmoid((age - 10 - 55 * draws[2]) / 8)
    shock = (draws[3] < 0.4) * (0.08 + 0.2 * draws[4]) * during * course * profile
    position = torch.linspace(0, 1, len(ages), device=ages.device)[:, None]
    keep = (draws[5] > 0.4) | ((position >= 0.8 * draws[6] - 0.12) & (position <= 0.82 + 0.25 * draws[7]))
    keep = keep & ((draws[8] > 0.25) | (back < 5 + 12 * draws[9]))
    keep = keep & ((draws[10] > 0.4) | (torch.arange(2, device=ages.device)[:, None, None] == 0))
    return Windows(windows.deaths * shock.exp() * keep, windows.exposure * keep)


def kernel_of(ages: Tensor, width: float) -> Tensor:
    return torch.exp(-(((ages[:, None] - ages) / width) ** 2) / 2)


def inputs_of(windows: Windows, ages: Tensor) -> Inputs:
    recent_deaths, recent_exposure = (counts[..., -ANCHOR_YEARS:].sum(-1) for counts in windows)
    smooth = _smooth_level(recent_deaths, recent_exposure, ages)
    # Eight expected deaths' worth of trust in the neighbours keeps sparse ages from jumping about.
    expected = recent_exposure * smooth.exp()
    rough = ((recent_deaths + 8) / (expected + 8)).log()
    anchor = (smooth + rough)[..., None]

    deaths, exposure = (torch.stack([own.flip(-1)[..., a:b].sum(-1) for a, b in SPANS], -1) for own in windows)
    at_anchor = exposure * anchor.exp()
    kernel = kernel_of(ages, 4.0)
    local = ((deaths + 30) / (at_anchor + 30)).log()
    broad = ((kernel @ deaths + 10) / (kernel @ at_anchor + 10)).log()
    distance = ages.new_tensor([2 + (a + b) / 2 for a, b in SPANS]) / 60
    present = exposure[:, 0].sum(-1) > 0
    paired = (recent_exposure[:, 1] > 0).float()
    channels = [
        *(
            (change / distance).asinh()
            for change in (2 * (local - broad)[:, 0], broad[:, 0], broad[:, 1] - broad[:, 0])
        ),
        (local[:, 1] - broad[:, 1]).div(distance / 2).asinh(),
        (exposure[:, 0] > 0).float() - 1,
    ]
    channels[2] = channels[2] * paired[..., None]
    level = smooth[:, 0] - (-9.7 + 0.088 * ages.clamp(min=20))  # against a plain Gompertz line
    age = ages.expand_as(level)
    singles = [
        *(rough * 20).asinh().unbind(1),
        (expected[:, 0] + 1).log() / 2 - 3,
        level,
        (smooth[:, 0] - smooth[:, 1]) * paired * 2,
        paired,
        (age - 50) / 30,
        torch.exp(-age / 2),
        torch.exp(-(((age - 20) / 10) ** 2)),
        ((age - 80) / 10).clamp(min=0),
    ]
    features = torch.cat([*channels, torch.stack(singles, -1)], -1) * present[..., None]
    return Inputs(features, torch.stack([smooth[:, 0], rough[:, 0], present.float()], -1))


def _smooth_level(deaths: Tensor, exposure: Tensor, ages: Tensor) -> Tensor:
    """A local log-linear Poisson fit along age. It narrows towards infancy, where rates fall steeply."""
    gap = ages - ages[:, None]
    width = (0.25 + ages / 5).clamp(max=2.5)[:, None]
    kernel = torch.exp(-((gap / width) ** 2) / 2) * ((ages > 0) == (ages[:, None] > 0)) * (gap.abs() < 4 * width)
    deaths = deaths + 0.1 * exposure.clamp(max=1)
    observed, mass = deaths @ kernel.T, exposure @ kernel.T
    crude = ((observed + 1e-9) / (mass + 2e-9)).log()
    # One Newton step from the crude curve corrects its bias at slopes and edges.
    expected = exposure * crude.exp()
    s0, s1, s2 = (expected @ (kernel * gap**power).T for power in range(3))
    t0, t1 = ((deaths - expected) @ (kernel * gap**power).T for power in range(2))
    s2 = s2 + 200
    return crude + ((t0 * s2 - t1 * s1) / ((s0 + 0.5) * s2 - s1**2)).clamp(-0.5, 0.5)
