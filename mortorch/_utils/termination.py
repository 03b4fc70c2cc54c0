"""Makes SIGTERM, with which a scheduler ends a job, unwind the program as Ctrl-C does."""

import signal
import threading
from types import FrameType
from typing import Self

# A shell reports 128 plus the number of the signal that ended a program.
TERMINATED_STATUS = 128 + signal.SIGTERM
INTERRUPTED_STATUS = 128 + signal.SIGINT


class Terminated(SystemExit):
    """The process got SIGTERM. Unless this is caught, it exits with status 143."""

    def __init__(self, status: int = TERMINATED_STATUS) -> None:
        super().__init__(status)


def outlasts_sigterm() -> bool:
    """Whether the process is meant to go on after SIGTERM. submitit passes over it, and requeues the job on SIGUSR2."""
    handler = signal.getsignal(signal.SIGTERM)
    return handler is signal.SIG_IGN or str(getattr(handler, "__module__", "")).startswith("submitit.")


class SigtermRaises:
    """While it is installed, SIGTERM raises `Terminated`, after any handler that the program had before.

    It does nothing in a process that `outlasts_sigterm`.
    """

    def __init__(self) -> None:
        self._earlier, self._received = signal.getsignal(signal.SIGTERM), False
        # Python handles signals in the main thread only, and cannot put back a handler that C code has set.
        can_handle = threading.current_thread() is threading.main_thread() and self._earlier is not None
        self._handles = can_handle and not outlasts_sigterm()

    def install(self) -> None:
        if self._handles:
            signal.signal(signal.SIGTERM, self._handle)

    def check(self) -> None:
        """Raises again. Python drops an exception that comes up in a finaliser, or in a callback from C code."""
        if self._received:
            raise Terminated

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._received = True
        if callable(self._earlier):
            self._earlier(number, frame)
        raise Terminated

    def __enter__(self) -> Self:
        self.install()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._handles:
            signal.signal(signal.SIGTERM, self._earlier)
        if kind is not Terminated:
            self.check()
