"""Runs the work of comparisons, suites, studies and the command, and takes up what is already done.

A kept result stands for a piece of work only if both have the same `Identity`. After a change of the data or the
code, the work is done again. A result of other settings is never replaced unasked.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from mortorch.errors import MortorchError, listing, warn
from mortorch.training.storage import checkpoint
from mortorch.training.storage.identity import Identity

Result = TypeVar("Result")


class DamagedResult(MortorchError):
    """A file of a kept result cannot be read, or is cut short."""


@dataclass(frozen=True)
class Kept(Generic[Result]):
    """A result that was kept. One of an earlier release has no identity, but may still tell some of what changed."""

    result: Result
    identity: Identity | None
    has_other_settings: bool = False
    known_changes: Sequence[str] = ()
    damage: str = ""

    def is_of_other_settings(self, identity: Identity) -> bool:
        return self.identity.settings != identity.settings if self.identity else self.has_other_settings

    def changes_to(self, identity: Identity) -> list[str]:
        if self.identity:
            return identity.changes_from(self.identity)
        return [*self.known_changes, *["the settings"] * self.has_other_settings]


class Store(Protocol[Result]):
    """Where one result is kept."""

    @property
    def path(self) -> Path: ...

    def read(self) -> Kept[Result] | None:
        """None if nothing is finished there. Raises `DamagedResult`."""

    def write(self, result: Result, identity: Identity) -> None: ...


@dataclass(frozen=True)
class Work(Generic[Result]):
    """One result to come by. `identify` is a function, since it reads files, which may fail like the work itself."""

    label: str
    identify: Callable[[], Identity]
    compute: Callable[[Identity], Result]
    store: Store[Result] | None = None
    overwrite: bool = False

    def stored(self) -> Kept[Result] | None:
        """What is in the store, unless it is to be overwritten or cannot be read."""
        try:
            return None if self.store is None or self.overwrite else self.store.read()
        except DamagedResult as error:
            warn(f"{error}; {self.label} is computed afresh")
            return None

    def accepts(self, kept: Kept[Result], identity: Identity) -> bool:
        """Whether the kept result stands for this work. Refuses to go on if it is a result of other settings."""
        changes = kept.changes_to(identity)
        if self.store and kept.is_of_other_settings(identity):
            raise refusal(self.store.path, changes, identity.advice_on_version(kept.identity))
        if kept.damage:
            warn(f"{kept.damage}; {self.label} is computed afresh")
        elif changes:
            warn(f"{self.label} is computed afresh; changed since its last run: {listing(changes)}")
        elif kept.identity is None:
            warn(f"{self.label} is kept unverified: it has no record of its data and code; overwrite=true redoes it")
        return not (kept.damage or changes)

    def computed(self, identity: Identity) -> Result:
        result = self.compute(identity)
        if self.store is not None:
            self.store.write(result, identity)
        return result


def read_kept(file: Path) -> Any:
    """The content of a file in the checkpoint format. One of a newer release is not taken for damaged."""
    try:
        return checkpoint.read(file)
    except MortorchError as error:
        if "is damaged" not in str(error):
            raise
        raise DamagedResult(str(error)) from error


def refusal(path: Path, changes: Sequence[str] = (), advice: str = "") -> MortorchError:
    changed = f" (changed since: {listing(changes)})" if changes else ""
    remedy = "choose another output_dir or add overwrite=true"
    return MortorchError(f"{path} holds a finished run{changed}; {advice}{remedy}")


@dataclass(frozen=True)
class Done(Generic[Result]):
    """By label, and in the order of the work: what has succeeded, and why the rest has failed."""

    results: dict[str, Result]
    identities: dict[str, Identity]
    failures: dict[str, str]


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, MortorchError) else f"{type(error).__name__}: {error}"


def failure_of(failures: Mapping[str, str]) -> str:
    return f"{listing(failures)} failed: {next(iter(failures.values()))}"


def run_all(
    works: Sequence[Work[Result]],
    announce: Callable[[str], None] = lambda label: None,
    explain: Callable[[Exception], str] = cause_of,
    stop_at_failure: bool = False,
) -> Done[Result]:
    """Does what is left. A failure is a warning unless all work fails. A refusal comes before any time is spent."""
    refuse_shared_places({work.label: work.store.path for work in works if work.store})
    results: dict[str, Result] = {}
    identities: dict[str, Identity] = {}
    errors: dict[str, Exception] = {}

    @contextmanager
    def failure_noted(label: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # one model's failure must not cost the others
            if stop_at_failure:
                raise
            errors[label] = error
            warn(f"{label} failed: {explain(error)}")

    for work in works:
        with failure_noted(work.label):
            identities[work.label] = work.identify()
        if work.label in identities and (kept := work.stored()) and work.accepts(kept, identities[work.label]):
            results[work.label] = kept.result
    for work in works:
        if work.label not in results and work.label not in errors:
            announce(work.label)
            with failure_noted(work.label):
                if work.store:  # its files may have been edited while the others ran
                    identities[work.label] = work.identify()
                results[work.label] = work.computed(identities[work.label])
    failures = {label: explain(error) for label, error in errors.items()}
    if not results:
        raise MortorchError(failure_of(failures)) from next(iter(errors.values()))
    labels = [work.label for work in works if work.label in results]
    return Done({label: results[label] for label in labels}, {label: identities[label] for label in labels}, failures)


def refuse_shared_places(places: Mapping[str, Path]) -> None:
    """Labels may differ only in signs that the name of a folder cannot hold."""
    labels: dict[Path, str] = {}
    for label, place in places.items():
        if (first := labels.setdefault(place, label)) != label:
            raise MortorchError(f"{first} and {label} would both be kept in {place}; rename one")


def resting_on(identity: Identity, parts: Mapping[str, Identity | None]) -> Identity:
    """The identity of a job that is made of these parts: it also has their code, and the data that it lacks."""
    data, code = dict(identity.data), dict(identity.code)
    for label, part in parts.items():
        if part is None:  # an earlier release has stored it
            continue
        code |= part.code
        data |= {f"{name} of {label}": mark for name, mark in part.data.items() if mark not in data.values()}
    return replace(identity, data=data, code=code)
