"""Whole commands, beside the bare imports that no command can do without.

python benchmarks/commands.py HMD_FOLDER
"""

import compileall
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import mortorch

ROUNDS = 5
WITH_LIGHTNING, WITHOUT_LIGHTNING = "import torch, pandas, lightning", "import torch, pandas"
ONE_COUNTRY = "data.countries=[SWE] data.ages=[0,100]"
# By name: the arguments, the baseline, and whether the command is meant to fail.
COMMANDS = {
    "Lee-Carter with its report, one country": (f"model=lc {ONE_COUNTRY}", WITH_LIGHTNING, False),
    "Lee-Carter with its report, 88 populations": ("model=lc data.ages=[0,100]", WITH_LIGHTNING, False),
    "describe": (f"describe {ONE_COUNTRY}", WITHOUT_LIGHTNING, False),
    "an unknown country": ("data.countries=[XYZ]", WITHOUT_LIGHTNING, True),
    "a mistyped key": ("horizn=10", WITHOUT_LIGHTNING, True),
    "a pretrained forecast, no report": (f"checkpoint=pretrained {ONE_COUNTRY} report=false", WITHOUT_LIGHTNING, False),
    "model=auto, no report": (f"model=auto {ONE_COUNTRY} report=false", WITHOUT_LIGHTNING, False),
}


def seconds_of(*arguments: str, fails: bool = False) -> float:
    with TemporaryDirectory() as folder:
        started = time.perf_counter()
        ended = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - started
    if bool(ended.returncode) != fails or "Traceback" in ended.stderr:
        sys.exit(f"{' '.join(arguments)} ended with {ended.returncode}:\n{ended.stderr}")
    return seconds


def main() -> None:
    data = f"data.path={Path(sys.argv[1]).absolute()}"
    compileall.compile_dir(Path(mortorch.__file__).parent, quiet=1)  # as pip has done for the baselines
    times: dict[str, list[float]] = {name: [] for name in (WITHOUT_LIGHTNING, WITH_LIGHTNING, *COMMANDS)}
    for _ in range(ROUNDS):
        for baseline in (WITHOUT_LIGHTNING, WITH_LIGHTNING):
            times[baseline].append(seconds_of("-c", baseline))
        for name, (arguments, _, fails) in COMMANDS.items():
            times[name].append(seconds_of("-m", "mortorch", *arguments.split(), data, fails=fails))
    medians = {name: statistics.median(runs) for name, runs in times.items()}
    for name, seconds in medians.items():
        baseline = COMMANDS[name][1] if name in COMMANDS else None
        ratio = f"{seconds / medians[baseline]:5.2f} times `{baseline}`" if baseline else ""
        print(f"{name:45}{seconds:6.2f} s  {ratio}")


if __name__ == "__main__":
    main()
