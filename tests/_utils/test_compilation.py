import importlib.util
import re
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from numba.core import caching

from mortorch._utils import compilation
from mortorch.errors import MortorchWarning
from tests.helpers import ROOT

SOURCE = """
from mortorch.compilation import compiled

def scaling(factor):
    @compiled()
    def scale(value):
        return factor * value

    return scale
"""


@pytest.fixture
def scaling(tmp_path, monkeypatch):
    """Each call makes a function that knows only what is on the disk, as that of a new process would."""
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path / "cache"))
    compilation._warn_of_missing_cache.cache_clear()
    (tmp_path / "scaling.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("scaling", tmp_path / "scaling.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "scaling", module)
    spec.loader.exec_module(module)
    return module.scaling


def refuse(*arguments, **named):
    raise PermissionError("read-only file system")


def test_no_folder_is_writable(scaling, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # with which Numba tries each folder
    with pytest.warns(MortorchWarning, match="NUMBA_CACHE_DIR"):
        assert scaling(2)(21) == 42


def test_the_disk_fills_up(scaling, monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
    with pytest.warns(MortorchWarning, match="NUMBA_CACHE_DIR"):
        assert scaling(2)(21) == 42
    assert scaling(2)(21) == 42


def test_the_cache_cannot_be_read(scaling, monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "load", refuse)
    assert scaling(2)(21) == 42


@pytest.mark.parametrize(("factor", "value"), [(3, 5), (2, np.float32(0.25))], ids=["shape", "signature"])
def test_two_first_compilations_at_once_keep_their_own_code(scaling, monkeypatch, factor, value):
    save_index = caching.IndexDataCacheFile._save_index

    def overtaken(index, entries):
        """The other compilation reads the empty cache too. It writes its code first, but its index last."""
        monkeypatch.setattr(caching.IndexDataCacheFile, "_save_index", lambda *arguments: late.append(arguments))
        scaling(factor)(value)
        save_index(index, entries)

    late = []
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_index", overtaken)
    scaling(2)(5)
    save_index(*late.pop())

    first, second = scaling(2), scaling(factor)
    assert (first(5), second(value)) == (10, factor * value)
    assert first.stats.cache_hits
    assert second.stats.cache_hits


def test_the_package_caches_through_the_helper_alone():
    sources = {file.name: file.read_text() for file in (ROOT / "mortorch").rglob("*.py")}
    assert [name for name, text in sources.items() if re.search(r"jit\(.*cache=", text)] == ["compilation.py"]


def test_importing_models_imports_no_compiler():
    script = (
        "import sys, mortorch.baselines, mortorch.dynamics.arima, mortorch.dynamics.shocks.hidden_states\n"
        "import mortorch.models.factor.decomposition, mortorch.training.neural.kernel_choice\n"
        "from mortorch.models import CNN\n"
        "print({'numba', 'triton', 'lightning'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
