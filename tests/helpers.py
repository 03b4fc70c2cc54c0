import base64
import json
import re
import zlib
from copy import deepcopy
from functools import cache
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_module

import mortorch
from mortorch.cli.config.settings import build, options_of
from mortorch.training.fit import fit_with

ROOT = Path(__file__).parent.parent
MODELS = sorted(file.stem for file in (ROOT / "conf/model").glob("*.yaml"))
TEN = ["AUS", "AUT", "CAN", "CHE", "DNK", "FRATNP", "GBR_NP", "NZL_NP", "SWE", "USA"]
EVALUATION = (
    "AUS AUT BLR CAN CZE DNK DEUTE GBRTENW EST FRATNP HUN ISL ISR JPN LVA LTU NLD GBR_NIR POL GBR_SCO SVK SVN ESP "
    "SWE CHE USA DEUTW"
).split()
QUICK = [
    "ensemble.size=3",
    "trainer.max_epochs=2",
    "trainer.batch_size=64",
    "trainer.progress=false",
    "intervals.paths=200",
]


def config_of(*overrides):
    with initialize_config_module("mortorch.conf", version_base="1.3"):
        return compose("config", list(overrides))


_composed_once = cache(config_of)  # composing takes longer than most fits of the tests


def fit_named(name, data, *overrides):
    """Fits a model as `model=name` configures it, with little training."""
    config = deepcopy(_composed_once(f"model={name}", *QUICK, *overrides))
    return fit_with(build(config.model), data, options_of(config, Path()).detached())


def from_log_rates(log_rates, exposure=1e6, first_age=60, first_year=1980, seed=None):
    """Data with these rates [population, age, year]: exactly, or with a seed as Poisson counts."""
    exposure = torch.ones_like(log_rates) * exposure
    deaths = exposure * log_rates.exp()
    if seed is not None:
        deaths = torch.poisson(deaths, torch.Generator().manual_seed(seed))
    populations, ages, years = log_rates.shape
    names = [f"P{number}" for number in range(populations)]
    return mortorch.MortalityData.from_arrays(
        deaths, exposure, names, range(first_age, first_age + ages), range(first_year, first_year + years)
    )


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def close(actual, expected, tolerance=1e-9):
    actual, expected = (torch.as_tensor(values, dtype=torch.float64) for values in (actual, expected))
    torch.testing.assert_close(actual, expected.expand_as(actual), rtol=tolerance, atol=tolerance)


def same_forecast(first, second):
    return all(torch.equal(getattr(first, part), getattr(second, part)) for part in ("rate", "lower", "upper"))


def write_hmd(folder, data, country="XYZ", name="{country}.{kind}_1x1.txt", title="Testland, {title} (period 1x1)"):
    """The first two populations of `data` as the females and males of an HMD country."""
    for kind, words, values in (("Deaths", "Deaths", data.deaths), ("Exposures", "Exposure to risk", data.exposure)):
        lines = [title.format(title=words), "", "  Year   Age   Female   Male   Total"]
        for t, year in enumerate(data.grid.year_labels):
            for x, age in enumerate(data.grid.age_labels):
                female, male = values[:2, x, t].tolist()
                numbers = f"{female:.2f}  {male:.2f}  {female + male:.2f}" if data.recorded[0, x, t] else ".  .  ."
                lines.append(f"  {year}   {age}   {numbers}")
        path = folder / name.format(country=country, kind=kind)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines) + "\n")
    return folder


def report_content(page):
    """What a report hands to its scripts."""
    return json.loads(re.search(r'<script id="content" type="application/json">(.*?)</script>', page, re.DOTALL)[1])


def unpacked(surface):
    """A packed array of a report, decoded as its script decodes it."""
    low, high = np.frombuffer(zlib.decompress(base64.b64decode(surface["bytes"])), np.uint8).reshape(2, -1)
    codes = (low + 256 * high.astype(np.int64)).cumsum().astype(np.int16)
    return np.select([codes == -32768, codes == -32767], [np.nan, -np.inf], codes / surface["steps"])
