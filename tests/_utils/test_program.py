import subprocess
import sysconfig
from pathlib import Path

import pytest

from mortorch._utils.program import command_line
from mortorch.version import __version__

SCRIPTS = Path(sysconfig.get_path("scripts"))


@pytest.mark.parametrize("place", ["beside the environment", "elsewhere", "on the path", "without a script"])
def test_a_shown_command_works_when_pasted(monkeypatch, tmp_path, place):
    monkeypatch.chdir(SCRIPTS.parents[1] if place == "beside the environment" else tmp_path)
    monkeypatch.setenv("PATH", str(SCRIPTS if place == "on the path" else tmp_path))
    if place == "without a script":
        monkeypatch.setattr(sysconfig, "get_path", lambda _: str(tmp_path))
    line = command_line("--version")
    assert subprocess.run(line, shell=True, capture_output=True, text=True).stdout == f"mortorch {__version__}\n"
    assert (line == "mortorch --version") == (place == "on the path")
    assert line.startswith("/") == (place in ("elsewhere", "without a script"))
