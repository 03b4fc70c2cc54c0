"""What the benchmarks share."""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path

import torch
from torch import nn

import mortorch

warnings.simplefilter("ignore", mortorch.MortorchWarning)


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("hmd", type=Path, help="a folder with HMD deaths and exposures")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    if not parsed.child:
        print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    return parsed


def best_rates(measures: Mapping[str, Callable[[], float]], rounds: int = 3) -> dict[str, float]:
    """The highest rate of each. They take turns, so that a busy spell of the machine does not fall on one alone."""
    found = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return {name: max(result[name] for result in found) for name in measures}


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs after a warm-up, in seconds."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def fit_rate(model: nn.Module, data: mortorch.MortalityData, members: int, batch: int, epochs: int) -> float:
    """Member-steps per second of a whole `mortorch.fit`, set-up included."""
    trainer = mortorch.Trainer(max_epochs=epochs, batch_size=batch, progress=False)
    ensemble = mortorch.Ensemble(size=members)
    intervals = mortorch.Intervals(noise=False)  # the baselines train no noise network either
    start = time.perf_counter()
    examples = mortorch.fit(model, data, trainer=trainer, ensemble=ensemble, intervals=intervals).summary["examples"]
    return members * epochs * examples / batch / (time.perf_counter() - start)


def peak_gigabytes() -> float:
    """This process's largest resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not inherit the parent's peak
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def tensor_gigabytes(work: Callable[[], object]) -> float:
    """The most that torch holds at once for some work. Resident memory would hide a small job in freed pages."""
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))) / 2**30


def in_child(task: object) -> list[float]:
    """Runs this script again with --child, so that memory is measured afresh; returns the numbers it prints."""
    output = subprocess.run([sys.executable, *sys.argv, f"--child={task}"], stdout=subprocess.PIPE, check=True)
    return [float(word) for word in output.stdout.split()]
