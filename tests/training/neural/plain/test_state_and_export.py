"""A state dict restores a network whole, and every configured network exports."""

import io
import runpy
from dataclasses import replace
from pathlib import Path

import lightning
import pytest
import safetensors.torch
import torch
from hydra.utils import get_object, instantiate
from omegaconf import OmegaConf
from torch import nn

import mortorch
from mortorch import MortorchError, models
from mortorch.models.neural.network import Network

TESTS = Path(__file__).parents[3]
CONFIGS = {file.stem: OmegaConf.load(file) for file in sorted((TESTS.parent / "conf/model").glob("*.yaml"))}
TARGETS = {name: get_object(config._target_) for name, config in CONFIGS.items() if "_target_" in config}
NETWORKS = [name for name, target in TARGETS.items() if isinstance(target, type) and issubclass(target, Network)]
WITHOUT_NOISE = mortorch.Intervals(noise=False)
ALL = mortorch.simulate()
EARLY, LATE = (ALL.select(ages=(60, 74), years=years) for years in ((1970, 1991), (1988, 2009)))
COUNTRIES = list(dict.fromkeys(ALL.grid.countries))


def slow_but(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in NETWORKS]


def module_of(name, data, seed=0):
    config = OmegaConf.create({"model": CONFIGS[name], "covariates": None}).model
    return mortorch.to_module(instantiate(config, _convert_="all"), data, seed=seed).eval()


def batch_of(module, examples=3):
    return module.datamodule.training[:examples][0]


def through_files(state):
    file = io.BytesIO()
    torch.save(safetensors.torch.load(safetensors.torch.save(state)), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def predictor_of(module):
    module.options = replace(module.options, intervals=WITHOUT_NOISE)
    return mortorch.to_predictor(module)


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:inputs lie outside")
@pytest.mark.parametrize("name", slow_but("lcconv"))
def test_a_state_dict_restores_a_network_that_was_built_on_other_data(name):
    saved, module = module_of(name, LATE), module_of(name, EARLY, seed=1)
    fitted, other = predictor_of(saved), predictor_of(module)
    batch, expected = batch_of(saved), fitted.forecast(3).rate

    module.load_state_dict(through_files(saved.state_dict()))
    assert_same(module(batch), saved(batch))
    assert_same(predictor_of(module).forecast(3, data=LATE).rate, expected)
    assert predictor_of(module).last_training_year == 2009

    member = other.member(0)
    member.load_state_dict(through_files(fitted.member(0).state_dict()))
    if name != "custom":  # whose member is the bare module, from scaled rates to scaled rates
        inputs = fitted.network.inputs_from(batch, saved.layout)
        outputs = [
            one.for_all_members(*inputs) if isinstance(one, Network) else one(batch)
            for one in (member, fitted.member(0))
        ]
        assert_same(*outputs)

    other.module.load_state_dict(through_files(fitted.module.state_dict()))
    with torch.no_grad():
        assert_same(other.forecast(3, data=LATE).rate, expected)


class Forgetful(nn.Module):
    """It keeps the layout's statistics where no state dict looks."""

    def __init__(self, layout):
        super().__init__()
        self.layout, self.level, self.low = layout, float(layout.mean.mean()), layout.low
        self.register_buffer("high", layout.high, persistent=False)
        self.country = nn.Embedding(len(layout.countries), 1)

    def forward(self, batch):
        return (self.layout.mean + self.level + self.low + self.high) / 4 + self.country(batch.country)


def test_a_users_module_gets_back_its_plain_attributes_and_the_order_of_its_countries():
    saved = mortorch.to_module(models.Neural(Forgetful), LATE)
    module = mortorch.to_module(models.Neural(Forgetful), EARLY.select(list(EARLY.populations[::-1])), seed=1)
    weight = module.model.country.weight
    assert module.layout.countries != saved.layout.countries
    module.load_state_dict(saved.state_dict())
    assert module.layout.countries == saved.layout.countries
    assert module.model.country.weight is weight
    assert_same(module(batch_of(saved)), saved(batch_of(saved)))


@pytest.mark.parametrize(
    ("name", "selection", "message"),
    [
        ("cnn", {"ages": (61, 75), "countries": COUNTRIES[:1]}, r"for the ages \[60.* built for \[61"),
        ("lstm", {"ages": (60, 74), "countries": COUNTRIES[:2]}, "for the countries"),
        ("lstm", {"ages": (60, 74), "countries": COUNTRIES[1:2]}, "no embedding for"),
        ("lcconv", {"ages": (60, 74), "countries": COUNTRIES[1:2]}, "reads batch.country"),
    ],
)
def test_other_ages_or_vocabularies_are_refused_and_change_nothing(name, selection, message):
    state = module_of(name, LATE.select(countries=COUNTRIES[:1])).state_dict()
    module = module_of(name, ALL.select(years=(1970, 1991), **selection), seed=1)
    before = through_files(module.state_dict())
    with pytest.raises(MortorchError, match=message):
        module.load_state_dict(state)
    assert_same(dict(module.state_dict()), before)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["custom", "lcconv"])
def test_a_lightning_checkpoint_restores_a_network(name, tmp_path):
    saved, module = module_of(name, LATE).train(), module_of(name, EARLY, seed=1)
    settings = {"max_steps": 1, "logger": False, "enable_checkpointing": False, "accelerator": "cpu"}
    trainer = lightning.Trainer(**settings)
    trainer.fit(saved)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    lightning.Trainer(**settings).fit(module, ckpt_path=tmp_path / "last.ckpt")
    assert_same(module.eval()(batch_of(saved)), saved.eval()(batch_of(saved)))


@pytest.mark.parametrize("name", ["cnn", "lcconv"])
def test_a_state_dict_of_the_release_loads_with_a_warning(name):
    stored = safetensors.torch.load_file(TESTS / "stored/state_dicts_b29a299.safetensors")
    module = runpy.run_path(str(TESTS / "stored/make_state_dicts.py"))["module_of"](name, seed=2)
    state = {key.removeprefix(f"{name}/"): values for key, values in stored.items() if key.startswith(f"{name}/")}
    with pytest.warns(UserWarning, match="lacks the network's input scaling"):
        module.load_state_dict(state, strict=True)
    torch.testing.assert_close(module(batch_of(module, 2)), stored[f"output of {name}"])


@pytest.mark.slow
def test_a_state_dict_of_other_pairs_and_lags_is_refused():
    saved, other = (mortorch.to_module("cmt_cbd", data) for data in (LATE, EARLY))
    saved.load_state_dict(through_files(saved.state_dict()))
    with pytest.raises(MortorchError, match="other pairs, lags or weights"):
        other.load_state_dict(saved.state_dict())


def exported(module):
    batch, examples = batch_of(module), torch.export.Dim("examples")
    return torch.export.export(module, (batch,), dynamic_shapes=(type(batch)(*[{0: examples}] * len(batch)),))


@pytest.mark.parametrize("name", slow_but("cnn"))
def test_a_network_exports_for_any_number_of_examples(name):
    module, file = module_of(name, LATE), io.BytesIO()
    program = exported(module)
    torch.export.save(program, file)
    for runnable in (program.module(), torch.export.load(io.BytesIO(file.getvalue())).module()):
        for examples in (1, 7):
            batch = batch_of(module, examples)
            torch.testing.assert_close(runnable(batch), module(batch))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deep", "lcconv"])
def test_a_network_exports_with_its_dropout_in_training_mode(name):
    module = module_of(name, LATE).train()
    runnable, batch = exported(module).module(), batch_of(module, 5)
    assert not torch.equal(runnable(batch), runnable(batch))
    assert module(batch).isfinite().all()
