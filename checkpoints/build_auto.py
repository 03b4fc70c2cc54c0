"""Trains the shipped weights of `model=auto`.

python checkpoints/build_auto.py HMD_FOLDER [--states FOLDER]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import mortorch
from mortorch.procedures.auto import Auto, FittedAuto
from mortorch.training.storage.shipped_weights import AUTO_BY_LAST_YEAR

FIRST_YEAR = 1950


def build(data: mortorch.MortalityData, last_year: int, states: str | None) -> None:
    past = data.select(years=(FIRST_YEAR, last_year))
    past = past.select(past.observed_populations)
    fitted = mortorch.fit(Auto("train"), past, trainer={"resume_dir": states})
    assert isinstance(fitted, FittedAuto)
    name = AUTO_BY_LAST_YEAR[last_year]
    summary = fitted.summary | {"weights": f"{name}, trained on the HMD up to {last_year}"}
    del summary["seconds"]
    # Without any observed data.
    replace(fitted, recent=None, summary=summary).save(Path(__file__).with_name(f"{name}.safetensors"))
    print(past, summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hmd")
    parser.add_argument("--states", help="a folder for training states, so that an interrupted build goes on")
    given = parser.parse_args()
    hmd = mortorch.read(given.hmd, ages=(0, 100))
    for year in AUTO_BY_LAST_YEAR:
        build(hmd, year, given.states)
