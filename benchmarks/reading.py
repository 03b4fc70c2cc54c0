"""Reads an HMD folder, the same files ten times over, and one long table at two sizes."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
from common import arguments, best_time

import mortorch


def main() -> None:
    folder = arguments(__doc__).hmd
    files = sorted(folder.glob("*_1x1.txt"))
    bare = best_time(lambda: [pd.read_csv(file, sep=r"\s+", skiprows=2, na_values=".") for file in files], 2)
    once = best_time(lambda: mortorch.read(folder), 3)
    print(f"{len(files)} files: {once:.2f} s, {once / bare:.1f} x the time of pandas.read_csv without any check")
    with tempfile.TemporaryDirectory() as scratch:
        for copy in range(10):
            for file in files:
                shutil.copy(file, Path(scratch, f"C{copy}{file.name}"))
        print(f"{10 * len(files)} files: {best_time(lambda: mortorch.read(scratch), 1) / once:.1f} x that time")
        table, times = mortorch.read(folder, years=(2000, 2019)).to_frame(), []
        for copies in (1, 10):
            parts = (
                table.assign(population=str(copy) + table["population"], exposure=table["exposure"] * (1 + copy))
                for copy in range(copies)
            )
            pd.concat(parts).round(2).to_csv(Path(scratch, "long.csv"), index=False)
            times.append(best_time(lambda: mortorch.read(Path(scratch, "long.csv")), 1))
        print(f"a CSV of {len(table):,} rows: {times[0]:.2f} s; ten times the rows: {times[1] / times[0]:.1f} x")


if __name__ == "__main__":
    main()
