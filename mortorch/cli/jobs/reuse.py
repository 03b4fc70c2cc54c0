"""Decides whether the finished run in a folder stands for the one that is asked for."""

from typing import Any

from omegaconf import DictConfig

from mortorch.cli.config.identity import identity_of
from mortorch.cli.config.user_code import edited_since, user_code_digests
from mortorch.errors import MortorchError, listed, warn
from mortorch.evaluation.gathering import StoredRun


def finished(run: StoredRun, config: DictConfig, reuse: bool) -> dict[str, Any] | None:
    """The metrics of this very run, if it is done and may be reused. No other run is overwritten unasked."""
    user_code_digests(config)  # read before the run, during which it may be edited
    if config.overwrite or (metrics := run.metrics()) is None:
        return None
    if reuse and metrics.get("identity") == identity_of(config):
        if edited := edited_since(metrics.get("own_code", {}), config):
            warn(
                f"{listed(edited, 'was', 'were')} edited after the run in {run.path}, whose results are kept; "
                "add overwrite=true to run the present code"
            )
        return metrics
    raise MortorchError(f"{run.path} holds a finished run; choose another output_dir or add overwrite=true")
