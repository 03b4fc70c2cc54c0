import gc
import os
import signal
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import mortorch
from mortorch.cli.main import main
from mortorch.procedures.baselines import chronos
from tests.cached_hydra import cached_hydra
from tests.chronos_stand_in import RANDOM_WALK
from tests.user_files import UserFiles

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")

# A shell starts its background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

if os.environ.get("PYTEST_XDIST_WORKER"):
    # Workers already fill the cores.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make is there to stay, so the garbage collector need never walk through it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and os.environ.get("MORTORCH_SLOW_TESTS") != "1":
        pytest.skip(f"{item.originalname} is slow: set MORTORCH_SLOW_TESTS=1, as .ci/run does")


@pytest.fixture(scope="module", autouse=True)
def quick_hydra():
    with cached_hydra():
        yield


@pytest.fixture(scope="session", autouse=True)
def plugins_are_listed_once():
    """Each of Lightning's trainers would read the metadata of all installed packages."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lightning.fabric.utilities.registry.entry_points", cache(entry_points), raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def real_chronos_loader():
    """`model=chronos` gets a stand-in for its network, so that tests of every model need no extra and no download."""
    real = chronos.load_network
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chronos, "load_network", lambda name: RANDOM_WALK)
        yield real


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MORTORCH_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set MORTORCH_TEST_DATA")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def hmd(real_data):
    countries = sorted(file.name.split(".")[0] for file in (real_data / "hmd").glob("*.Deaths_1x1.txt"))
    return mortorch.read(real_data / "hmd", countries)


@pytest.fixture(scope="session")
def example():
    return mortorch.simulate()


@pytest.fixture(scope="session")
def small(example):
    """Four populations, 15 ages, 30 years."""
    return example.select(countries=["simulated_A", "simulated_B"], ages=(60, 74), years=(1980, 2009))


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `mortorch` in this process, in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr("sys.argv", ["mortorch", *(line.split() if isinstance(line, str) else line)])
        main()
        return capsys.readouterr()

    return run


@pytest.fixture
def environment(monkeypatch):
    """Sets environment variables for one test. Processes that train together meet on loopback."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    return lambda variables: [monkeypatch.setenv(*pair) for pair in variables.items()]


@pytest.fixture
def user_files(monkeypatch, tmp_path):
    files = UserFiles(tmp_path / "code")
    files.folder.mkdir()
    monkeypatch.syspath_prepend(files.folder)
    yield files
    files.restart()
