import json

import pytest
import safetensors.torch
import torch

import mortorch
from mortorch import MortorchError
from mortorch.training.storage import checkpoint


@pytest.fixture
def saved_file(small, tmp_path):
    mortorch.fit(mortorch.models.LeeCarter(), small).save(tmp_path / "checkpoint")
    return tmp_path / "checkpoint"


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[:-100],
        lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:],
        lambda b: b"",
        lambda b: b.replace(b"1980", b"1979"),
    ],
)
def test_damage_is_noticed(saved_file, damage):
    saved_file.write_bytes(damage(saved_file.read_bytes()))
    with pytest.raises(MortorchError, match="damaged"):
        mortorch.load(saved_file)


def test_a_newer_format_is_refused(saved_file):
    saved_file.write_bytes(
        saved_file.read_bytes().replace(f'"version":"{checkpoint.FORMAT_VERSION}"'.encode(), b'"version":"9"')
    )
    with pytest.raises(MortorchError, match="format version 9"):
        mortorch.load(saved_file)


def test_only_registered_classes_are_built(tmp_path):
    content = json.dumps({"class": "pathlib.Path", "arguments": {"items": []}, "learned": None})
    header = {"format": "mortorch", "version": "1", "content": content, "sha256": checkpoint._digest(content, {})}
    safetensors.torch.save_file({}, tmp_path / "foreign", header)
    with pytest.raises(MortorchError, match=r"needs the class pathlib\.Path"):
        mortorch.load(tmp_path / "foreign")
    torch.save({"weights": torch.zeros(3)}, tmp_path / "pickle")
    with pytest.raises(MortorchError, match="not a mortorch checkpoint"):
        mortorch.load(tmp_path / "pickle")


def test_a_failed_write_leaves_the_old_file(saved_file, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved_file.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(MortorchError, match="No space left"):
        checkpoint.write(saved_file, [1])
    assert saved_file.read_bytes() == before
    assert list(saved_file.parent.iterdir()) == [saved_file]
