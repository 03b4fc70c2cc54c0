"""Trains the shipped weights of `model=auto`. Each set goes on from the one before, which has seen only earlier years.

python checkpoints/build_auto.py HMD_FOLDER
"""

import argparse
from pathlib import Path

import torch

import mortorch
from mortorch.procedures.auto import Auto
from mortorch.training.storage.shipped_weights import AUTO_V2_BY_LAST_YEAR

FIRST_YEAR = 1921
FIRST_STEPS, LATER_STEPS, LONGEST_GRADIENT = 130, 80, 0.03
LEARNING_RATES = {1969: 0.025, 1979: 0.02, 1989: 0.02, 1999: 0.015, 2009: 0.01, 2019: 0.002}


def build(hmd: mortorch.MortalityData, last_year: int, earlier: torch.nn.Module | None) -> torch.nn.Module:
    past = hmd.select(years=(FIRST_YEAR, last_year))
    module = mortorch.to_module(Auto("train"), past.select(past.observed_populations), seed=last_year)
    if earlier:  # the parameters only: the prior is that of the later year
        module.model.load_state_dict(dict(earlier.named_parameters()), strict=False)
    steps = LATER_STEPS if earlier else FIRST_STEPS
    optimizer = torch.optim.AdamW(module.parameters(), LEARNING_RATES[last_year], betas=(0.9, 0.98), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 8, 1 - step / steps))
    for _ in range(steps):
        optimizer.zero_grad()
        module.loss().backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), LONGEST_GRADIENT, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()

    name, fitted = AUTO_V2_BY_LAST_YEAR[last_year], mortorch.to_predictor(module)
    summary = fitted.summary | {"weights": f"{name}, trained on the HMD up to {last_year}"}
    # Without any observed data.
    fitted.with_arguments(recent=None, summary=summary).save(Path(__file__).with_name(f"{name}.safetensors"))
    print(summary, flush=True)
    return module.model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hmd")
    data, network = mortorch.read(parser.parse_args().hmd, ages=(0, 100)), None
    for year in AUTO_V2_BY_LAST_YEAR:
        network = build(data, year, network)
