"""Makes the stored results that ship with the package, and the tables of docs/reference/results.md.

python results/build.py run RUNS short=HMD_FOLDER regions_counties=FILE
python results/build.py store RUNS
python results/build.py tables RUNS

RUNS has one folder for each suite and data set, named SUITE or SUITE_DATA. `run` fills them with the entries of
entries.yaml, and goes on where it was stopped. `store` adds or replaces the entries that it finds there, and keeps
the other listed ones if they are for the same data.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd
import yaml

from mortorch.evaluation.ranking.export import PRETRAINED_FOOTNOTE, pretrained_rows, to_markdown
from mortorch.evaluation.suites import SuiteBoard, stored
from mortorch.evaluation.suites.board import OLD_AGE_BOARD, board_of
from mortorch.evaluation.suites.breakdowns import BY_LEAD_BAND, bands_side_by_side
from mortorch.evaluation.suites.results import gathered_results, read_result, result_files
from mortorch.evaluation.suites.running import BASELINE
from mortorch.evaluation.suites.runs import SuiteRuns

ENTRIES = Path(__file__).with_name("entries.yaml")
ORDER = ["short", "hmd", "long", "recent", "regions", "causes"]
HEADINGS = {
    "model": "model",
    "crps": "CRPS",
    "skill": "skill, %",
    "interval": "95% interval",
    "in_set": "may be the best",
    "coverage_95": "coverage, %",
    "mdape": "MdAPE, %",
    "e0_mae": "error of e0",
    "variogram": "variogram score",
}
SHARES = ["skill", "skill_lower", "skill_upper", "coverage_95", "mdape"]


def suite_of(name: str) -> str:
    return name.partition("_")[0]


def listed_entries(name: str) -> dict[str, str]:
    entries = yaml.safe_load(ENTRIES.read_text(encoding="utf-8"))
    return entries.get(name) or entries[suite_of(name)]


def run(runs: Path, name: str, data: str) -> int:
    """Through the ordinary command, whose exit status it returns."""
    config = runs.absolute() / f"{name}.yaml"
    runs.mkdir(parents=True, exist_ok=True)
    config.write_text(yaml.safe_dump({"compare": listed_entries(name)}, sort_keys=False), encoding="utf-8")
    settings = [f"suite={suite_of(name)}", f"data.path={data}", f"output_dir={runs / name}"]
    command = [
        sys.executable,
        "-m",
        "mortorch",
        "--config-name",
        str(config),
        *settings,
        "stored=false",
        "report=false",
    ]
    return subprocess.run(command, check=False).returncode


def store(folder: Path) -> None:
    listed = listed_entries(folder.name)
    runs = SuiteRuns.of([result for result in gathered_results(folder) if result.label in (*listed, BASELINE)])
    target = stored.FOLDER / folder.name
    for entry in stored.entries_to_store(runs):
        entry.write(target)
    kept = []
    for file in sorted(target.glob(f"*{stored.ENDING}")):
        entry = stored.StoredEntry.read(file)
        if entry.label in listed and entry.fingerprints == runs.fingerprints:
            kept.append(entry.label)
        else:
            file.unlink()
    size = sum(file.stat().st_size for file in target.iterdir())
    lacking = [label for label in listed if label not in kept]
    print(f"{folder.name}: {len(kept)} entries in {size / 1000:.0f} kB" + f"; unfinished: {lacking}" * bool(lacking))


def stored_board(folder: Path) -> SuiteBoard:
    """As a user sees it who has run only the baseline."""
    return board_of([read_result(file) for file in result_files(folder / BASELINE)], stored=True)


def leaderboard_table(board: pd.DataFrame) -> str:
    table = board.assign(**{name: (100 * board[name]).round(1) for name in SHARES if name in board})
    if "in_set" in table:
        bounds = table[["skill_lower", "skill_upper"]].dropna()
        table["interval"] = bounds["skill_lower"].astype(str) + " to " + bounds["skill_upper"].astype(str)
        table["in_set"] = table["in_set"].map({True: "yes", False: "no"})
    table.attrs = {}
    return to_markdown(table, {name: heading for name, heading in HEADINGS.items() if name in table})


def side_by_side(boards: dict[str, SuiteBoard]) -> str:
    """Skill and coverage of the entries that have run on more than the first suite."""
    columns = {
        name.replace("_", " "): {
            model: f"{row['skill']:+.1%} ({row['coverage_95']:.0%})".replace(" (nan%)", "") + " †" * is_pretrained
            for (model, row), is_pretrained in zip(board.iterrows(), pretrained_rows(board), strict=True)
        }
        for name, board in boards.items()
    }
    table = pd.DataFrame(columns)
    table = table.dropna(how="all", subset=table.columns[1:]) if len(boards) > 1 else table
    table.attrs["notes"] = [f"Skill against {BASELINE}, and coverage of the 95% range. † {PRETRAINED_FOOTNOTE}"]
    return to_markdown(table)


def band_table(board: SuiteBoard, score: str) -> str:
    table = bands_side_by_side(board.tables[BY_LEAD_BAND], score).reset_index()
    headings = {name: name for name in table}
    return to_markdown(table.assign(pretrained=table["model"].isin(board.index[pretrained_rows(board)])), headings)


def print_tables(folders: list[Path]) -> None:
    boards = {folder.name: stored_board(folder) for folder in folders}
    print(f"## The suites side by side\n\n{side_by_side(boards)}")
    for name, board in boards.items():
        print(f"## {name}\n\n{leaderboard_table(pd.DataFrame(board).reset_index())}")
        if OLD_AGE_BOARD in board.tables:
            print(f"## {name}, old ages\n\n{leaderboard_table(board.tables[OLD_AGE_BOARD])}")
        for score in ("crps", "coverage_95", "e0_mae", "cohort_annuity_mae") if name == "long" else ():
            if score in board.tables[BY_LEAD_BAND]:
                print(f"## {name}, {score} by years ahead\n\n{band_table(board, score)}")


def finished_folders(runs: Path, names: list[str]) -> list[Path]:
    found = [runs / name for name in names] or [
        folder for folder in sorted(runs.iterdir()) if result_files(folder / BASELINE)
    ]
    return sorted(found, key=lambda folder: ORDER.index(suite_of(folder.name)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["run", "store", "tables"])
    parser.add_argument("runs", type=Path)
    parser.add_argument("names", nargs="*", help="NAME=DATA for run; else some folders of RUNS, by default all")
    given = parser.parse_args()
    if given.job == "run":
        if not given.names or not all("=" in word for word in given.names):
            parser.error("run needs the data of each folder, as in short=HMD_FOLDER")
        sys.exit(max([run(given.runs, *word.split("=", 1)) for word in given.names]))
    elif given.job == "store":
        for finished in finished_folders(given.runs, given.names):
            store(finished)
    else:
        print_tables(finished_folders(given.runs, given.names))
