"""How a user starts the command."""

import shlex
import shutil
import sys
import sysconfig
from pathlib import Path


def command_line(*words: str) -> str:
    """A call of this installation that works when pasted in the working directory, with or without it on the PATH."""
    return shlex.join([*_program(), *words])


def _program() -> list[str]:
    if not (found := shutil.which("mortorch", path=sysconfig.get_path("scripts"))):
        return [sys.executable, "-m", "mortorch"]
    script, here = Path(found), Path.cwd()
    if here in script.parents[1:3]:  # such as .venv/bin/mortorch, which a new terminal finds too
        return [script.relative_to(here).as_posix()]
    on_path = shutil.which("mortorch")
    return ["mortorch" if on_path and script.samefile(on_path) else found]
