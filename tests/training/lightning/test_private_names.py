"""Lightning may change its private names in any release. So one folder uses them, and this file lists them."""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import lightning
import pytest
from torch import nn

from tests.helpers import ROOT

FOLDER = ROOT / "mortorch/training/lightning"
# Each name, with the module or class of Lightning that has to define it.
RELIED_ON = {
    "_CheckpointConnector": "pytorch.trainer.connectors.checkpoint_connector",
    "_MultiProcessingLauncher": "pytorch.strategies.launchers.multiprocessing",
    "_SignalConnector": "pytorch.trainer.connectors.signal_connector",
    "_batches_that_stepped": "pytorch.loops.training_epoch_loop:_TrainingEpochLoop",
    "_checkpoint_connector": "pytorch:Trainer",
    "_configure_launcher": "pytorch.strategies:DDPStrategy",
    "_get_sigkill_signal": "pytorch.trainer.connectors.signal_connector",
    "_hpc_resume_path": "pytorch.trainer.connectors.checkpoint_connector:_CheckpointConnector",
    "_launcher": "pytorch.strategies:DDPStrategy",
    "_main_port": "pytorch.plugins.environments:LightningEnvironment",
    "_signal_connector": "pytorch:Trainer",
    "_validate_srun_variables": "pytorch.plugins.environments:SLURMEnvironment",
    "_wrapping_function": "pytorch.strategies.launchers:_MultiProcessingLauncher",
}
PRIVATE = r"_[A-Za-z]\w*"


def defined_in(source):
    """The private functions, classes, constants and instance attributes."""
    found = re.findall(rf"(?:def|class) ({PRIVATE})|(?:self\.|^ *)({PRIVATE})(?::[^=\n]+)? = ", source, re.MULTILINE)
    return {definition or assignment for definition, assignment in found}


@cache
def defined_by(owner):
    return defined_in(inspect.getsource(owner))


@cache
def only_lightnings():
    """The private names that can mean nothing else, whatever object they are asked of."""
    theirs = (file.read_text(encoding="utf-8") for file in Path(lightning.__file__).parent.rglob("*.py"))
    ours = (file.read_text(encoding="utf-8") for file in package_files(inside_folder=False))
    return defined_in("\n".join(theirs)) - defined_in("\n".join(ours)) - set(dir(nn.Module()))


def package_files(inside_folder):
    return [file for file in sorted(ROOT.glob("mortorch/**/*.py")) if file.is_relative_to(FOLDER) == inside_folder]


def private_names_in(source, namespace):
    """Those of Lightning that the source imports, asks of another object, or touches in a subclass."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for path in (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names):
                found |= set(re.findall(rf"\.({PRIVATE})", path) if path.startswith("lightning") else ())
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
            found |= {node.attr} & only_lightnings()
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):  # for getattr and setattr
            found |= {node.value} & only_lightnings()
        elif isinstance(node, ast.ClassDef) and node.name in namespace:
            ancestors = [base for base in namespace[node.name].__mro__ if base.__module__.startswith("lightning")]
            words = set(re.findall(rf"\b{PRIVATE}", ast.unparse(node)))
            found |= {name for base in ancestors for name in words & defined_by(base)}
    return found


def private_names_by_file(inside_folder):
    found = {}
    for file in package_files(inside_folder):
        source, path = file.read_text(encoding="utf-8"), file.relative_to(ROOT).with_suffix("")
        may_subclass = "class " in source and "lightning" in source.lower()  # other modules may be slow to import
        namespace = vars(import_module(".".join(path.parts))) if may_subclass else {}
        if may_subclass or re.search(rf"""(?<!self)(?<!mortorch)[."']{PRIVATE}|import.*\b{PRIVATE}""", source):
            found[path.as_posix()] = private_names_in(source, namespace)
    return {path: names for path, names in found.items() if names}


def test_no_other_folder_uses_a_private_name():
    assert private_names_by_file(inside_folder=False) == {}


def test_the_list_is_what_the_folder_uses():
    assert set().union(*private_names_by_file(inside_folder=True).values()) == set(RELIED_ON)


@pytest.mark.parametrize(("name", "owner"), RELIED_ON.items())
def test_the_installed_version_defines_it(name, owner):
    assert name in defined_by(resolve_name(f"lightning.{owner}"))


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("from lightning.pytorch.loops import _FitLoop", "_FitLoop"),
        ("def signals(trainer): return trainer._signal_connector", "_signal_connector"),
        ("def signals(trainer): return getattr(trainer, '_signal_connector')", "_signal_connector"),
        ("import lightning\nclass Module(lightning.LightningModule):\n def _apply_batch_transfer_handler(self): ...",
         "_apply_batch_transfer_handler"),
    ],
)  # fmt: skip
def test_each_kind_of_use_is_found(source, name):
    namespace = {}
    exec(source, namespace)
    assert private_names_in(source, namespace) == {name}
