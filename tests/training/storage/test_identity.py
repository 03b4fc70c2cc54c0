"""Resume states and checkpoints know the data and the code that they came from."""

import json
import shutil
import subprocess
import warnings
from dataclasses import replace
from functools import partial

import lightning
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

import mortorch
from mortorch import Covariates, MortorchError, MortorchWarning, models
from mortorch.procedures.averaging import average
from mortorch.training.options import Options
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import Identity, data_fingerprint, identity_of_fit

FILES = {
    "lab.py": (
        "import torch\nfrom lab_helper import SCALE\n"
        "class Net(torch.nn.Module):\n"
        "    def __init__(self, ages, window):\n"
        "        super().__init__()\n"
        "        self.filter = torch.nn.Linear(window, 1)\n"
        "    def forward(self, windows):\n"
        "        return windows[..., -1] + SCALE * self.filter(windows - windows[..., -1:])[..., 0]\n"
    ),
    "lab_helper.py": "SCALE = 0.1\n",
}
EDITS = {
    "lab_helper": {"lab_helper.py": "SCALE = 0.3\n"},
    "lab": {"lab.py": FILES["lab.py"].replace("+ SCALE", "- SCALE")},
}


class Epochs(lightning.Callback):
    count = 0

    def on_train_epoch_start(self, trainer, module):
        self.count += 1


def fit(model, data, seed=0, **trainer):
    trainer = {"max_epochs": 1, "progress": False} | trainer
    return mortorch.fit(model, data, ensemble={"size": 1}, intervals={"noise": False}, trainer=trainer, seed=seed)


def weights(fitted):
    return torch.cat([values.flatten() for values in fitted.network.parameters()])


def without_warning(function, *arguments, **keywords):
    with warnings.catch_warnings(action="error", category=MortorchWarning):
        return function(*arguments, **keywords)


@pytest.fixture
def users_model(user_files):
    def after(edits):
        user_files.write(edits)
        user_files.restart()
        return models.Custom(user_files.imported("lab").Net)

    user_files.write(FILES)
    return after


def test_changes_are_told_in_plain_words(small):
    def identity(data=small, seed=0, **trainer):
        return identity_of_fit(models.CNN(), data, Options(trainer=trainer, seed=seed))

    def descent(rate):
        return lambda values: torch.optim.SGD(values, rate)

    stored = Identity.from_dict(json.loads(json.dumps(identity(max_epochs=3).to_dict())))
    assert identity(max_epochs=3, progress=False, resume_dir="elsewhere").digest == stored.digest
    changed = identity(replace(small, deaths=small.deaths + 1), max_epochs=2)
    assert changed.changes_from(stored) == ["the data", "trainer.max_epochs (2, was 3)"]
    assert identity(seed=1) != identity()
    assert identity(seed=1).without_seed() == identity().without_seed()
    variants = [
        *({"optimizer": partial(torch.optim.SGD, momentum=share)} for share in (0.1, 0.2)),
        *({"optimizer": descent(rate)} for rate in (0.1, 0.2)),
        *({"callbacks": EarlyStopping("train/loss", patience=epochs)} for epochs in (1, 2)),
    ]
    assert len({identity(**variant).digest for variant in variants}) == len(variants)


def test_a_fingerprint_is_of_numbers_and_labels(small, tmp_path):
    assert data_fingerprint(replace(small, reading=None, deaths=small.deaths.mT.contiguous().mT)) == data_fingerprint(
        small
    )
    one_cell = torch.zeros_like(small.mask)
    one_cell[0, 1, 2] = True
    renamed = replace(small.grid, populations=tuple(f"X{name}" for name in small.populations))
    others = [replace(small, exposure=small.exposure + one_cell), small.masked(one_cell), replace(small, grid=renamed)]
    assert len(set(map(data_fingerprint, [small, *others]))) == 4

    def identity(table):
        return identity_of_fit(models.Neural(Reader, covariates=Covariates(table)), small, Options())

    class Reader(torch.nn.Module):
        def __init__(self, layout): ...

    table = pd.DataFrame({"year": [2000, 2001], "gdp": [1.0, 2.0]})
    table.to_csv(tmp_path / "gdp.csv", index=False)
    assert identity(tmp_path / "gdp.csv") == identity(table)
    assert identity(table.assign(gdp=[1.0, 3.0])).changes_from(identity(table)) == ["the covariates"]


@pytest.mark.parametrize("module", EDITS)
def test_an_edit_makes_a_saved_training_start_afresh(small, users_model, tmp_path, module):
    before = fit(users_model({}), small, resume_dir=tmp_path / "states")
    unrelated = users_model({"lab_plots.py": "COLOUR = 1\n"})
    resumed = without_warning(fit, unrelated, small, resume_dir=tmp_path / "states", callbacks=(epochs := Epochs()))
    assert epochs.count == 0
    assert torch.equal(weights(resumed), weights(before))
    edited = users_model(EDITS[module])
    with pytest.warns(MortorchWarning, match=f"afresh.*: {module} was edited$"):
        after = fit(edited, small, resume_dir=tmp_path / "states")
    assert torch.equal(weights(after), weights(fit(edited, small)))
    assert not torch.equal(weights(after), weights(before))


def test_a_state_of_a_release_is_unverified_and_a_damaged_one_is_replaced(small, users_model, tmp_path):
    model, folder = users_model({}), tmp_path / "states"
    first = fit(model, small, resume_dir=folder)
    (file,) = folder.iterdir()
    checkpoint.write(file, {key: part for key, part in checkpoint.read(file).items() if key != "identity"})
    with pytest.warns(MortorchWarning, match=f"{file.name} is unverified"):
        fit(model, small, resume_dir=folder, callbacks=(epochs := Epochs()))
    assert epochs.count == 0
    for damage in (lambda: file.write_bytes(file.read_bytes()[:-20]), lambda: checkpoint.write(file, [1])):
        damage()
        with pytest.warns(MortorchWarning, match=f"{file.name}.*afresh"):
            assert torch.equal(weights(fit(model, small, resume_dir=folder)), weights(first))
    without_warning(fit, model, small, resume_dir=folder, callbacks=epochs)
    assert epochs.count == 0


def test_a_checkpoint_has_the_provenance_of_its_fit_and_warns_under_edited_code(small, users_model, tmp_path):
    fitted, file = fit(users_model({}), small), tmp_path / "checkpoint"
    assert fitted.provenance["code"]["files"] == {"lab": "lab.py", "lab_helper": "lab_helper.py"}
    assert fitted.provenance["data"] == {"data": data_fingerprint(small)}
    assert fitted.provenance["versions"]["lightning"] == lightning.__version__
    assert str(tmp_path) not in json.dumps(fitted.provenance)
    fitted.save(file)
    assert without_warning(mortorch.load, file).provenance == fitted.provenance
    edited = users_model(EDITS["lab_helper"])
    for _ in range(2):  # saving it again does not make it a fit of the edited code
        with pytest.warns(MortorchWarning, match=r"another version of lab_helper\.py,"):
            loaded = mortorch.load(file)
        loaded.save(file)
    assert not torch.equal(loaded.forecast(1).rate, fitted.forecast(1).rate)
    newer = fit(edited, small, seed=1)
    with pytest.warns(MortorchWarning, match="different versions of lab_helper"):
        merged = mortorch.merge([newer, loaded])
    assert merged.provenance["parts"] == [newer.provenance, fitted.provenance]
    for joint in (merged, average([newer, loaded])):
        joint.save(file)
        with pytest.warns(MortorchWarning, match=r"lab_helper\.py"):
            mortorch.load(file)


def test_provenance_passes_to_what_is_made_of_a_fit(small, users_model):
    model, trainer = users_model({}), {"max_epochs": 1, "progress": False}
    fitted = fit(model, small)
    tuned = mortorch.fit(fitted, small, intervals={"noise": False}, trainer=trainer)
    grown = mortorch.grow(fitted, small, 1)
    looped = mortorch.to_predictor(mortorch.to_module(model, small, intervals={"noise": False}))
    assert tuned.provenance["start"] == grown.provenance["parts"][0] == fitted.provenance
    assert tuned.provenance["identity"] != fitted.provenance["identity"]
    for derived in (tuned, grown, looped, mortorch.fit(models.Calibrated(models.LeeCarter()), small)):
        assert derived.provenance["data"] == fitted.provenance["data"]
    assert (
        tuned.provenance["code"] == grown.provenance["code"] == looped.provenance["code"] == fitted.provenance["code"]
    )


def test_provenance_is_under_the_checksum_but_in_no_fingerprint(small, tmp_path):
    fitted, files = mortorch.fit("lc", small), [tmp_path / str(number) for number in range(4)]
    for file in files:
        mortorch.fit("lc", small).save(file)
    assert len({file.read_bytes() for file in files}) == 1
    assert checkpoint.fingerprint(fitted) == checkpoint.fingerprint(replace(fitted, provenance=None))
    files[0].write_bytes(files[0].read_bytes().replace(data_fingerprint(small).encode(), b"0" * 16))
    with pytest.raises(MortorchError, match="checksum"):
        mortorch.load(files[0])
    assert without_warning(mortorch.load, "pretrained").provenance is None


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_provenance_names_the_commit_and_whether_the_code_differs_from_it(small, users_model, user_files):
    def git(*arguments):
        author = ["-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", *author, *arguments], cwd=user_files.folder, text=True).strip()

    def state(edits):
        return mortorch.to_module(users_model(edits), small).provenance["code"]["git"]

    git("init", "--quiet")
    assert state({}) is None
    git("add", *FILES)
    git("commit", "--quiet", "--message", "Start")
    assert state({"lab_plots.py": ""}) == {"commit": git("rev-parse", "HEAD"), "dirty": False}
    assert state(EDITS["lab_helper"]) == {"commit": git("rev-parse", "HEAD"), "dirty": True}
