"""Prediction by 1000 CNNs, against release 0.1.0: the residuals after training, and a whole forecast.

The release passes one example at a time through all members. It is read from git's history and runs
the same code below in a process of its own, on fewer windows. The members are untrained, which
changes nothing in the work.
"""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from common import arguments, best_time, in_child

import mortorch
from mortorch._utils.randomness import stream
from mortorch.training.neural.prediction import ensemble_fit

RELEASE, ROOT = "4d98587", Path(__file__).resolve().parent.parent
MEMBERS, COUNTRIES, HORIZON = 1000, 8, 2
WINDOWS = {"release": 12, "present": 384}


def measure(folder: Path, version: str) -> tuple[float, float, float]:
    """Member-windows a second for the residuals, the seconds of a forecast, and the mean of its log rates."""
    countries = sorted(file.name.split(".")[0] for file in folder.glob("*.Deaths_1x1.txt"))[:COUNTRIES]
    data = mortorch.read(folder, countries).select(ages=(0, 100), years=(1970, 2015))
    fitted = mortorch.fit(
        mortorch.models.CNN(),
        data,
        ensemble=mortorch.Ensemble(1),
        trainer=mortorch.Trainer(max_epochs=1, accelerator="cpu", progress=False),
        intervals=mortorch.Intervals(noise=False),
    )
    network = fitted.network.spawn([stream(0, "weights", member) for member in range(MEMBERS)])
    fitted = replace(fitted, network=network.eval().requires_grad_(False))
    windows, forecasts = network.examples(data).inputs[0][: WINDOWS[version]], []
    residuals = best_time(lambda: ensemble_fit(network, (windows,), len(data.ages)))
    forecast = best_time(lambda: forecasts.append(fitted.forecast(HORIZON)))
    return MEMBERS * len(windows) / residuals, forecast, float(forecasts[-1].rate.log().mean())


def of_release() -> list[float]:
    with TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE, "mortorch"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        command = [sys.executable, *sys.argv, "--child=release"]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, stdout=subprocess.PIPE, check=True)
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    given = arguments(__doc__)
    if given.child:
        assert Path(mortorch.__file__).is_relative_to(ROOT) == (given.child == "present")
        print(*measure(given.hmd, given.child))
        return
    (old_rate, old_seconds, old_mean), (rate, seconds, mean) = of_release(), in_child("present")
    print(f"residuals: {rate:,.0f} member-windows a second, against {old_rate:,.0f}: {rate / old_rate:.1f} times")
    print(
        f"forecast of {COUNTRIES} countries for {HORIZON} years: {seconds:.2f} s, against {old_seconds:.2f} s: "
        f"{old_seconds / seconds:.1f} times; the mean log rates differ by {abs(mean - old_mean):.0e}"
    )


if __name__ == "__main__":
    main()
