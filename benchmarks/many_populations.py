"""Times the pension valuation of the Swedish counties and the workbook of 300 populations beside release b29a299.

The release is taken from the git history. Both sides run this script, each in processes of its own.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import torch

import mortorch
from mortorch import actuarial

RELEASE = "b29a299"
REPOSITORY = Path(__file__).resolve().parents[1]
COUNTIES = "swedish_counties.csv.gz"
POPULATIONS, PATHS = 300, 5000
ROWS_READ_BACK = 300  # of each sheet; openpyxl would need minutes for all


def value_pensions(counties: Path, share: float, folder: Path) -> float:
    """What `valuation=pension` adds to a run: the longer forecast, its closing, and the values with intervals."""
    intervals = mortorch.Intervals(paths=round(PATHS * share))
    fitted = mortorch.fit(mortorch.models.LeeCarter(), mortorch.read(counties), intervals=intervals)
    pensions = actuarial.ByAge(actuarial.Annuity(55, None, interest=0.01, due=True), (55, 90))
    start = time.perf_counter()
    table = actuarial.value_table(pensions, actuarial.close_old_ages(fitted.forecast(56)))
    seconds = time.perf_counter() - start
    table.to_csv(folder / "valuation.csv")
    return seconds


def simulated(populations: int) -> mortorch.MortalityData:
    parts = [mortorch.simulate(seed, years=(1990, 2019)) for seed in range(-(-populations // 8))]
    deaths, exposure, mask = (
        torch.cat([getattr(part, name) for part in parts])[:populations] for name in ("deaths", "exposure", "mask")
    )
    names = tuple(f"Region{number}" for number in range(populations))
    return mortorch.MortalityData(replace(parts[0].grid, populations=names), deaths, exposure, mask)


def write_workbook(share: float, folder: Path) -> float:
    data = simulated(round(POPULATIONS * share))
    forecast = mortorch.fit(mortorch.models.LeeCarter(), data).forecast(actuarial.generational_horizon(data.grid))
    start = time.perf_counter()
    actuarial.write_workbook(folder / "tables.xlsx", forecast, data)
    return time.perf_counter() - start


def seconds_of(job: str, code: Path, folder: Path) -> float:
    folder.mkdir(exist_ok=True)
    command = [sys.executable, __file__, *sys.argv[1:], "--child", job, str(code), str(folder)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    return float(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def largest_difference(released: pd.DataFrame, present: pd.DataFrame) -> float:
    """Stops unless labels and central values agree. Bounds of life expectancies come from single precision."""
    bounds = released.columns.intersection(["lower", "upper", "mean"])
    pd.testing.assert_frame_equal(present.drop(columns=bounds), released.drop(columns=bounds), rtol=1e-8, atol=1e-11)
    pd.testing.assert_frame_equal(present[bounds], released[bounds], rtol=1e-5)
    return float(np.nanmax((present.select_dtypes("number") - released.select_dtypes("number")).abs()))


def count_numbers(workbook: Path) -> int:
    with ZipFile(workbook) as archive:
        return sum(archive.read(name).count(b"<v>") for name in archive.namelist() if "worksheets" in name)


def compare_valuations(folders: list[Path]) -> str:
    difference = largest_difference(*(pd.read_csv(folder / "valuation.csv") for folder in folders))
    return f"values and bounds differ by at most {difference:.1g}"


def compare_workbooks(folders: list[Path]) -> str:
    files = [folder / "tables.xlsx" for folder in folders]
    released, present = (pd.read_excel(file, sheet_name=None, nrows=ROWS_READ_BACK) for file in files)
    difference = max(largest_difference(released[name], present[name]) for name in released if name != "About")
    counts = [count_numbers(file) for file in files]
    if counts[0] != counts[1]:
        sys.exit(f"the release wrote {counts[0]:,} numbers, and the present code {counts[1]:,}")
    sizes = " and ".join(f"{file.stat().st_size / 1e6:.0f}" for file in files)
    return (
        f"{counts[0]:,} numbers each, in {sizes} MB; "
        f"the first {ROWS_READ_BACK} rows of each sheet differ by at most {difference:.1g}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"a folder that holds {COUNTIES}, or whose subfolder does")
    parser.add_argument("--share", type=float, default=1.0, help="of the valuation's paths and the 300 populations")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if (counties := next(given.data.rglob(COUNTIES), None)) is None:
        parser.error(f"{given.data} holds no {COUNTIES}")
    if given.child:
        job, code, folder = given.child[0], *map(Path, given.child[1:])
        if not Path(mortorch.__file__).is_relative_to(code):
            sys.exit(f"mortorch was imported from {mortorch.__file__}, and not from {code}")
        warnings.simplefilter("ignore", mortorch.MortorchWarning)
        is_valuation = job == "valuation"
        print(value_pensions(counties, given.share, folder) if is_valuation else write_workbook(given.share, folder))
        return
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    with tempfile.TemporaryDirectory() as temporary:
        release, folders = Path(temporary, "code"), [Path(temporary, side) for side in ("released", "present")]
        archive = subprocess.check_output(["git", "archive", RELEASE, "mortorch", "conf"], cwd=REPOSITORY)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        for job, compare in (("valuation", compare_valuations), ("workbook", compare_workbooks)):
            before, now = seconds_of(job, release, folders[0]), seconds_of(job, REPOSITORY, folders[1])
            print(f"{job}: {now:.1f} s against {before:.1f} s of {RELEASE}, {before / now:.1f} x; {compare(folders)}")


if __name__ == "__main__":
    main()
