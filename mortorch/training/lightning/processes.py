"""How the processes of one training are started, and how they find each other."""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from lightning.pytorch.trainer.connectors.signal_connector import _get_sigkill_signal

from mortorch._utils.launch import Launch
from mortorch._utils.termination import TERMINATED_STATUS, Terminated, outlasts_sigterm
from mortorch.errors import MortorchError, counted
from mortorch.training.lightning import engine
from mortorch.training.numerics import determinism, is_deterministic


def environment_of(launch: Launch) -> ClusterEnvironment:
    """For processes that the launcher has started. Lightning's own guess goes by the name of a Slurm job."""
    return _SrunStep() if launch.launcher == "srun" else TorchElasticEnvironment()


class _SrunStep(SLURMEnvironment):
    """Without Lightning's requeueing, which leaves a checkpoint that every later fit in the folder would load."""

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning would refuse `srun --ntasks=2` for want of `--ntasks-per-node`."""

    @property
    def main_address(self) -> str:
        """The first node of the step, which need not be the first of the job."""
        if "MASTER_ADDR" not in os.environ and "SLURM_STEP_NODELIST" in os.environ:
            return self.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])
        return super().main_address


class OneMachine(LightningEnvironment):
    """For processes that we start. They meet on loopback, whatever a surrounding job has put in the environment."""

    def __init__(self) -> None:
        super().__init__()
        self._main_port = find_free_network_port()

    @property
    def main_address(self) -> str:
        return "127.0.0.1"

    def node_rank(self) -> int:
        return 0


class Spawner(_MultiProcessingLauncher):
    """Starts a new interpreter for each device, also from a notebook or from a worker of joblib."""

    @property
    def is_interactive_compatible(self) -> bool:
        """Lightning refuses notebooks since a new process cannot import their classes. `launch` looks for those."""
        return True

    def launch(self, function: Callable[..., Any], *args: Any, trainer: Any = None, **kwargs: Any) -> Any:
        _check_sendable((trainer, args))
        # A new process inherits neither torch's switches nor a handler, and Slurm signals every process of a job.
        self.deterministic, self.ignores_sigterm = is_deterministic(), outlasts_sigterm()
        try:
            with _plain_start_method():
                return super().launch(function, *args, trainer=trainer, **kwargs)
        except torch.multiprocessing.ProcessRaisedException as error:
            _, understood, message = str(error).strip().rpartition("MortorchError: ")
            if understood:
                raise MortorchError(message) from error
            raise
        except torch.multiprocessing.ProcessExitedException as error:
            raise _cause_of_exit(error) from error
        except (pickle.UnpicklingError, EOFError) as error:  # torch passes on a process's error in a temporary file
            raise MortorchError(
                f"a training process failed, and could not write its error to {tempfile.gettempdir()}; "
                "see whether that disk is full"
            ) from error
        finally:
            # After an interruption they would train on, and Python would wait for them.
            self.kill(_get_sigkill_signal() if self.ignores_sigterm else signal.SIGTERM)

    def _wrapping_function(self, process_idx: int, trainer: Any, *args: Any, **kwargs: Any) -> None:
        """What each new process runs."""
        if self.ignores_sigterm:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with engine.quiet(), engine.full_disk_in_one_line(trainer.loggers), determinism(self.deterministic):
            super()._wrapping_function(process_idx, trainer, *args, **kwargs)


class ProcessGroup(DDPStrategy):
    """Lightning's process group, without its averaging of gradients."""

    def configure_ddp(self) -> None:
        pass

    def setup_distributed(self) -> None:
        with engine.quiet():
            super().setup_distributed()


class SpawnedGroup(ProcessGroup):
    """The same in processes that it starts itself."""

    def _configure_launcher(self) -> None:
        self._launcher = Spawner(self, start_method="spawn")


def check_can_spawn() -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise MortorchError(
            f"torchrun has started {counted(int(os.environ.get('WORLD_SIZE', 1)), 'process', 'processes')}; "
            "trainer.devices times trainer.num_nodes must be that number, or 1 for independent runs"
        )
    if multiprocessing.current_process().daemon:
        raise MortorchError(
            "a worker of multiprocessing.Pool cannot start a process for each of trainer.devices; "
            "set trainer.devices=1, or use joblib or concurrent.futures"
        )


def _cause_of_exit(error: torch.multiprocessing.ProcessExitedException) -> BaseException:
    if error.exit_code in (TERMINATED_STATUS, -signal.SIGTERM):
        return Terminated()
    if error.signal_name:
        return MortorchError(f"training {error}; if memory ran out, lower ensemble.chunk")
    return MortorchError(
        f"training {error}; with several trainer.devices each process imports your script again, "
        'so the script must fit under `if __name__ == "__main__":`'
    )


@contextmanager
def _plain_start_method() -> Iterator[None]:
    """A new process takes over its parent's default start method, and would not know that of joblib's workers."""
    earlier = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(earlier, force=True)


def _check_sendable(content: object) -> None:
    try:
        _TrialPickler(io.BytesIO()).dump(content)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise MortorchError(
            f"with several trainer.devices, the model, loss and callbacks are sent to other processes, but {error}; "
            "define it in a .py file and import it from there, or set trainer.devices=1"
        ) from error


class _TrialPickler(pickle.Pickler):
    """Finds what another process could not rebuild. It passes over tensors, which can always be sent."""

    def persistent_id(self, value: object) -> str | None:
        is_of_main = isinstance(value, type | FunctionType) and value.__module__ == "__main__"
        if is_of_main and not os.path.isfile(getattr(sys.modules["__main__"], "__file__", "")):
            raise pickle.PicklingError(f"{value.__qualname__} exists only in this notebook or prompt")  # type: ignore[attr-defined]
        return "tensor" if isinstance(value, torch.Tensor) else None
