"""Writes state_dicts_b29a299.safetensors. Only the code of that release can make it."""

from pathlib import Path

from safetensors.torch import save_file

import mortorch
from mortorch import models

NETWORKS = {
    "cnn": models.CNN("cpd", filters=2, dense_size=2, window=4, kernel="plain"),
    "lcconv": models.LCConv(window=4, filters=2, embedding=1),
}


def module_of(name, seed):
    data = mortorch.simulate().select(ages=(60, 65), years=(1990, 2009))
    return mortorch.to_module(NETWORKS[name], data, seed=seed).eval()


if __name__ == "__main__":
    tensors = {}
    for name in NETWORKS:
        module = module_of(name, seed=1)
        tensors |= {f"{name}/{key}": values for key, values in module.state_dict().items()}
        tensors[f"output of {name}"] = module(module.datamodule.training[:2][0]).detach()
    save_file(tensors, Path(__file__).with_name("state_dicts_b29a299.safetensors"))
