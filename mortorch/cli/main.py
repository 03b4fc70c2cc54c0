"""The entry point. It imports nothing heavy until a run starts."""

import atexit
import gc
import os
import re
import sys
import textwrap
from importlib.resources import files
from typing import Any

from mortorch.version import __version__

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
_STATUS_IF_DIFFERENT = 3  # an error ends with 1, and a wrong option with 2
_MAPPING_KEYS = ("data.columns", "data.sex_codes", "data.unit")


def help_text() -> str:
    lines = []
    for group in sorted(files("mortorch.conf").iterdir(), key=lambda entry: (entry.name != "model", entry.name)):
        names = (
            sorted(file.name[:-5] for file in group.iterdir() if file.name.endswith(".yaml")) if group.is_dir() else []
        )
        if len(names) > 1:
            start = f"  {group.name + '=':20}"
            lines += textwrap.wrap(" ".join(names), 100, initial_indent=start, subsequent_indent=" " * len(start))
    return files("mortorch.cli").joinpath("help.txt").read_text().replace("{choices}", "\n".join(lines))


def job(config: Any) -> float | None:
    """One Hydra job. It returns the validation score that a sweeper minimises."""
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    from mortorch.cli.jobs.dispatch import run_job

    try:
        return run_job(config)
    except Exception as error:
        # A sweep goes on after a failed job. A single run ends here, before Hydra adds lines of its own.
        if HydraConfig.get().mode == RunMode.RUN:
            _exit_if_understood(error)
        raise


def _exit_if_understood(error: Exception) -> None:
    from mortorch.cli.messages import one_line

    if (message := one_line(error)) and not os.environ.get("MORTORCH_TRACEBACK"):
        sys.exit(" ".join([f"error: {message}", *getattr(error, "__notes__", ())]))


def with_braces(words: list[str]) -> list[str]:
    """Makes a mapping of KEY=a:b,c:d, and of KEY=a:b KEY=c:d, which is what a shell makes of KEY={a:b,c:d}."""
    joined: list[str] = []
    open_key = None
    for word in words:
        key, _, value = word.partition("=")
        if key == open_key:
            joined[-1] = f"{joined[-1][:-1]},{value}}}"
        elif key in _MAPPING_KEYS and re.match(r"[^{$'\"]+:", value):
            joined.append(f"{key}={{{value}}}")
            open_key = key
        else:
            joined.append(word)
            open_key = None
    return joined


def main() -> None:
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(help_text(), end="")
        return
    if "--version" in sys.argv[1:]:
        print(f"mortorch {__version__}")
        return
    _collect_garbage_rarely()
    from mortorch.cli.jobs.interruption import with_resume_hint

    os.environ["HYDRA_FULL_ERROR"] = "1"  # lets errors reach the handler below
    sys.path.append(os.getcwd())  # for a user's own `_target_`
    with with_resume_hint(sys.argv[1:]):
        try:
            if sys.argv[1:2] == ["repeat"]:
                _repeat(sys.argv[2:])
            else:
                _run_hydra()
        except Exception as error:
            _exit_if_understood(error)
            raise


def _repeat(words: list[str]) -> None:
    from mortorch.cli.jobs.repeat import repeat

    def run(command: list[str]) -> None:
        sys.argv[1:] = command
        _run_hydra()

    if not repeat(words, run):
        sys.exit(_STATUS_IF_DIFFERENT)


def _collect_garbage_rarely() -> None:
    """Importing torch makes some 300,000 lasting objects. The collector would scan them many times, and at exit."""
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _run_hydra() -> None:
    import hydra
    from omegaconf import OmegaConf

    from mortorch.cli.config.quoting import quoted_override
    from mortorch.cli.config.user_config import PACKAGED_CONFIG, with_user_config
    from mortorch.cli.jobs.search import register_search

    register_search()
    OmegaConf.register_new_resolver("expanduser", _expanded, replace=True)
    words = ["describe=true", *sys.argv[2:]] if sys.argv[1:2] == ["describe"] else sys.argv[1:]
    sys.argv[1:] = _replacing_entries([quoted_override(word) for word in with_braces(with_user_config(words))])
    hydra.main(config_path="pkg://mortorch.conf", config_name=PACKAGED_CONFIG, version_base="1.3")(job)()


def _expanded(path: object) -> str:
    return os.path.expanduser(str(path))


def _replacing_entries(words: list[str]) -> list[str]:
    """Lets compare=[...] replace the entries of a config or an experiment. Hydra cannot merge a list into a mapping."""
    return [override for word in words for override in ["++compare=null"] * word.startswith("compare=[") + [word]]
