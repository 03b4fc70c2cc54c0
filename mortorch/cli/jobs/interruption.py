"""The command lines that resume a run after Ctrl-C or SIGTERM, and that repeat one."""

import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from mortorch._utils.folder_lock import SWEEP_LOCK, locked
from mortorch._utils.launch import launched_rank
from mortorch._utils.program import command_line
from mortorch._utils.termination import INTERRUPTED_STATUS, SigtermRaises, Terminated
from mortorch.cli.messages import noted_warnings
from mortorch.errors import MortorchError

# The setting that leads back to the folder of the running command, whose default name holds the time.
_way_back: dict[str, Path] = {}
_typed_words: list[str] = []
_until_the_command_ends = ExitStack()


def remember_folder(key: str, folder: Path) -> None:
    _way_back[key] = folder.absolute()


def forget_folder() -> None:
    _way_back.clear()


class RememberSweep(Callback):
    """Notes and locks a sweep's folder. Hydra calls it in the command's own process, which may run no job."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        unresolved: Any = OmegaConf.to_container(config.hydra.sweep)
        key = "output_dir" if unresolved["dir"] == "${expanduser:${output_dir}}" else "hydra.sweep.dir"
        folder = Path(str(config.hydra.sweep.dir)).absolute()
        remember_folder(key, folder)
        if not launched_rank():
            try:
                with noted_warnings():
                    _until_the_command_ends.enter_context(locked(folder, name=SWEEP_LOCK))
            except MortorchError as error:
                sys.exit(f"error: {error}")  # Hydra would make a warning of an exception, and go on


@contextmanager
def with_resume_hint(words: Sequence[str]) -> Iterator[None]:
    """Exits with the status of the signal, after printing the command that continues the work."""
    _way_back.clear()
    _typed_words[:] = words
    try:
        with _until_the_command_ends, SigtermRaises():
            yield
    except KeyboardInterrupt:
        print(f"interrupted{_hint(words)}", file=sys.stderr)
        sys.exit(INTERRUPTED_STATUS)
    except Terminated:
        print(f"terminated by SIGTERM{_hint(words)}", file=sys.stderr)
        raise


def repeating_command(folder: Path) -> str:
    """What was typed, for a new folder. A part of a sweep or of a comparison is repeated from its config.yaml."""
    is_whole = folder in _way_back.values() and _typed_words[:1] != ["repeat"]
    words = (
        _without(_typed_words, {*_way_back, "overwrite"}) if is_whole else ["--config-name", f"{folder}/config.yaml"]
    )
    return command_line(*words)


def _without(words: Sequence[str], keys: Collection[str]) -> list[str]:
    return [word for word in words if word.partition("=")[0].lstrip("+") not in keys]


def _hint(words: Sequence[str]) -> str:
    if not _way_back:
        return ""
    kept = _without(words, _way_back)
    # Hydra wants its overrides in one piece, and an option may follow them.
    place = max((at + 1 for at, word in enumerate(kept) if "=" in word and not word.startswith("-")), default=len(kept))
    kept[place:place] = [f"{key}={folder}" for key, folder in _way_back.items()]
    return f"; to resume, run\n  {command_line(*kept)}"
