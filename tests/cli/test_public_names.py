"""Where users find things."""

import pytest
from hydra.utils import get_object

import mortorch
from tests.helpers import ROOT


def test_every_configured_model_is_in_one_namespace():
    lines = [line for file in ROOT.glob("conf/model/*.yaml") for line in file.read_text().splitlines()]
    targets = {line.split("_target_:")[1].split()[0] for line in lines if "_target_: mortorch." in line}
    assert len(targets) > 20
    for target in targets:
        name = target.rpartition(".")[2]
        assert name in dir(mortorch.models)
        assert getattr(mortorch.models, name) is get_object(target)


@pytest.mark.parametrize("package", [mortorch, mortorch.models])
def test_every_lazy_name_loads(package):
    assert [name for name in package.__all__ if not hasattr(package, name)] == []
