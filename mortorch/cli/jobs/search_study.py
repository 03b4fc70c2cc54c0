"""The Optuna study of a search, kept so that the search can go on where it stopped."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import optuna
from optuna.samplers import BaseSampler
from optuna.storages import BaseStorage, InMemoryStorage, JournalStorage
from optuna.storages.journal import BaseJournalBackend
from optuna.trial import FrozenTrial, TrialState

from mortorch._utils.atomic import write_atomically
from mortorch.errors import MortorchError, listing, warn
from mortorch.training.storage.identity import Identity

Direction = Literal["minimize", "maximize"]

JOURNAL = "study.jsonl"
_NAME_IN_JOURNAL = "search"
_IDENTITY, _FOLDER = "mortorch_identity", "mortorch_folder"
_ENQUEUED = "fixed_params"  # where Optuna notes the settings of `enqueue_trial`


class SearchStudy:
    """A stored study, and a twin in memory from which the sampler draws.

    The twin starts empty and goes through the stored trials again, without running them. That brings the sampler's
    random numbers to where they were, so the next trial is the one that an unbroken search would have tried.
    """

    def __init__(self, storage: BaseStorage, name: str, direction: Direction, sampler: BaseSampler) -> None:
        self._storage, self._memory = storage, InMemoryStorage()
        self.stored = optuna.create_study(storage=storage, study_name=name, direction=direction, load_if_exists=True)
        self.twin = optuna.create_study(storage=self._memory, study_name=name, direction=direction, sampler=sampler)

    def trial(self, number: int) -> FrozenTrial | None:
        trials = self.stored.get_trials(deepcopy=False)
        return trials[number] if number < len(trials) else None

    def ask(self, space: Mapping[str, Any]) -> optuna.Trial:
        """The twin's next trial, which may get further settings until it is passed to `start`."""
        stored = self.trial(len(self.twin.get_trials(deepcopy=False)))
        if stored and _ENQUEUED in stored.system_attrs:
            self.twin.enqueue_trial(stored.system_attrs[_ENQUEUED])
        return self.twin.ask(dict(space))

    def start(self, asked: optuna.Trial) -> FrozenTrial:
        """The stored trial of this number. One that was started before keeps its settings, whatever was asked now."""
        stored, drawn = self.trial(asked.number), self.twin.get_trials(deepcopy=False)[asked.number]
        if stored is None:
            self.stored.add_trial(drawn)  # in one write, with all its settings
        elif stored.state == TrialState.WAITING or not stored.params:
            if not stored.state.is_finished():
                trial_id = self._set_params(self._storage, drawn)
                self._storage.set_trial_state_values(trial_id, TrialState.RUNNING)
        elif stored.params != drawn.params:
            self._set_params(self._memory, stored)
        return self.stored.get_trials(deepcopy=False)[asked.number]

    def finish(self, number: int, score: float | None) -> None:
        """Stores the score of a trial, or without one its failure."""
        self.stored.tell(number, score, TrialState.FAIL if score is None else None, skip_if_finished=True)

    def learn(self, number: int) -> None:
        """Shows the sampler how a stored trial has ended."""
        stored = self.stored.get_trials(deepcopy=False)[number]
        self.twin.tell(number, stored.value if stored.state == TrialState.COMPLETE else None, stored.state)

    def _set_params(self, storage: BaseStorage, trial: FrozenTrial) -> int:
        study_id = storage.get_study_id_from_name(self.stored.study_name)
        trial_id = storage.get_trial_id_from_study_id_trial_number(study_id, trial.number)
        for name, value in trial.params.items():
            distribution = trial.distributions[name]
            storage.set_trial_param(trial_id, name, distribution.to_internal_repr(value), distribution)
        return trial_id


def study_in_folder(
    folder: Path, name: str | None, identity: Identity, direction: Direction, sampler: BaseSampler, overwrite: bool
) -> SearchStudy:
    """The study in the search's own folder. `overwrite` starts it anew."""
    file = folder / JOURNAL
    if overwrite:
        file.unlink(missing_ok=True)
    storage = JournalStorage(_Journal(file))
    name = next(iter(optuna.get_all_study_names(storage)), name or _NAME_IN_JOURNAL)
    _refuse_changes(
        storage, name, identity, f"the search in {folder}", "choose another output_dir or add overwrite=true"
    )
    return _stamped(SearchStudy(storage, name, direction, sampler), identity, folder)


def study_in_database(
    url: str,
    folder: Path,
    name: str | None,
    identity: Identity,
    direction: Direction,
    sampler: BaseSampler,
    overwrite: bool,
) -> SearchStudy:
    """Without a name, it is the study that last wrote to the folder, or else the one with this identity."""
    try:
        storage = optuna.storages.get_storage(url)
    except Exception as error:  # SQLAlchemy and each of its drivers have their own kinds
        cause = str(error.__cause__ or error).splitlines()[0]
        raise MortorchError(f"the database of hydra.sweeper.storage cannot be opened: {cause}") from error
    if name is None:
        earlier = [study for study in storage.get_all_studies() if study.user_attrs.get(_FOLDER) == str(folder)]
        name = f"search_{identity.digest}"
        if earlier and not overwrite and all(study.study_name != name for study in earlier):
            name = earlier[-1].study_name
    remedy = "choose another hydra.sweeper.study_name and output_dir"
    _refuse_changes(storage, name, identity, f"the study {name!r}", remedy)
    return _stamped(SearchStudy(storage, name, direction, sampler), identity, folder)


def _refuse_changes(storage: BaseStorage, name: str, identity: Identity, described: str, remedy: str) -> None:
    """Scores under other settings, data or code must not be ranked with new ones. A study without any starts anew."""
    if name not in optuna.get_all_study_names(storage):
        return
    study = optuna.load_study(study_name=name, storage=storage)
    states = {trial.state for trial in study.get_trials(deepcopy=False)}
    if _IDENTITY not in study.user_attrs:
        if TrialState.COMPLETE in states and (advice := identity.advice_on_version(None)):
            raise MortorchError(f"{described} cannot be continued, as an earlier release began it; {advice}{remedy}")
        if TrialState.COMPLETE in states:
            warn(f"the trials of {described} are unverified, since it has no record of their settings, data and code")
    elif changes := identity.changes_from(stored := Identity.from_dict(study.user_attrs[_IDENTITY])):
        if states & {TrialState.COMPLETE, TrialState.WAITING}:
            remedy = identity.advice_on_version(stored) + remedy
            raise MortorchError(f"{described} cannot be continued, as this has changed: {listing(changes)}; {remedy}")
        optuna.delete_study(study_name=name, storage=storage)


def _stamped(study: SearchStudy, identity: Identity, folder: Path) -> SearchStudy:
    for key, value in {_IDENTITY: identity.to_dict(), _FOLDER: str(folder)}.items():
        if study.stored.user_attrs.get(key) != value:
            study.stored.set_user_attr(key, value)
    return study


class _Journal(BaseJournalBackend):
    """Optuna's journal file, but replaced whole. Its own writer leaves a lock or half a line when it is killed."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.lines = file.read_bytes().splitlines(keepends=True) if file.exists() else []

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        try:
            return [json.loads(line) for line in self.lines[log_number_from:]]
        except ValueError as error:
            raise MortorchError(f"{self.file} is damaged; delete it, and the finished trials are read again") from error

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        lines = [*self.lines, *(f"{json.dumps(log)}\n".encode() for log in logs)]
        write_atomically(self.file, b"".join(lines))
        self.lines = lines
