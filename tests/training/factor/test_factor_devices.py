"""Where classical models run, and what they need for it."""

import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mortorch
from mortorch import MortalityData, MortorchError, Trainer
from mortorch.models import Hybrid, KMeansCAE, LeeCarter
from mortorch.training.lightning import engine

_WITHOUT_TRAINING = """
import sys
import mortorch
for method in ("likelihood", "svd"):
    options = {"trainer": {"log_dir": sys.argv[1]}, "intervals": {"replicates": 5, "bootstrap": "residual"}}
    fitted = mortorch.fit(mortorch.models.LeeCarter(method=method), mortorch.simulate(), **options)
    fitted.save(f"{sys.argv[1]}/fit.safetensors")
    mortorch.load(f"{sys.argv[1]}/fit.safetensors").forecast(3).to_frame()
print(*{"lightning", "scipy.optimize", "scipy.special", "scipy.stats", "numba"} & set(sys.modules))
"""

WAYS = {
    "newton": (LeeCarter(), {}, {}),
    "closed form": (LeeCarter(method="svd"), {}, {}),
    "callbacks": (LeeCarter(), {"callbacks": [lightning.Callback()]}, {}),
    "descent": (LeeCarter(), {"optimizer": "adam", "max_epochs": 1}, {}),
    "hybrid": (Hybrid(LeeCarter()), {"max_epochs": 1}, {}),
    "bootstrap": (LeeCarter(), {}, {"intervals": {"bootstrap": "semiparametric", "replicates": 3}}),
    "search": (KMeansCAE(), {}, {}),
}


@pytest.fixture(scope="module")
def data():
    return mortorch.simulate().select(ages=(60, 69))


def fit_by(way, data, **hardware):
    model, trainer, options = WAYS[way]
    return mortorch.fit(model, data, trainer=Trainer(**trainer, **hardware), **options)


def test_a_classical_fit_imports_nothing_slow(tmp_path):
    run = subprocess.run([sys.executable, "-c", _WITHOUT_TRAINING, tmp_path], capture_output=True, text=True)
    assert (run.returncode, run.stdout.split()) == (0, []), run.stderr


def test_the_log_is_the_same_with_and_without_lightning(data, tmp_path):
    def logged(name, **settings):
        early, late = data.select(years=(data.years[0], data.years[-4])), data.select(years=data.years[-3::2])
        mortorch.fit(LeeCarter(), early, validation=late, trainer=Trainer(log_dir=str(tmp_path / name), **settings))
        log = EventAccumulator(str(tmp_path / name)).Reload()
        return {tag: [(event.step, event.value) for event in log.Scalars(tag)] for tag in log.Tags()["scalars"]}

    direct = logged("direct")
    assert set(direct) == {"train/loss", "val/loss"}
    assert direct == logged("lightning", logger=TensorBoardLogger(tmp_path / "own"))


@pytest.mark.filterwarnings("ignore::mortorch.MortorchWarning")
@pytest.mark.parametrize("way", WAYS)
def test_the_gpu_of_a_mac_leaves_classical_models_on_the_cpu(way, data, monkeypatch):
    expected = fit_by(way, data, accelerator="cpu").forecast(2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert torch.equal(fit_by(way, data, accelerator="gpu").forecast(2).rate, expected.rate)


class Reached(Exception):
    """Ends a fit at its first use of a GPU that is not there."""


@pytest.mark.parametrize("way", WAYS)
def test_a_classical_fit_goes_to_the_chosen_gpu(way, data, monkeypatch):
    def reach(device):
        raise Reached(device)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(MortalityData, "to", lambda _, device: reach(device))
    monkeypatch.setattr(engine, "run", lambda *_, device, **settings: reach(device))
    with pytest.raises(Reached, match="cuda:1"):
        fit_by(way, data, accelerator="gpu", devices=[1])


@pytest.mark.parametrize("way", WAYS)
def test_a_mistaken_accelerator_is_named(way, data):
    with pytest.raises(MortorchError, match=r"trainer\.accelerator.*gpuu"):
        fit_by(way, data, accelerator="gpuu")
