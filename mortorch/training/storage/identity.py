"""What identifies a result: its settings, its data and the user's code. Whatever is reused is matched by it."""

import inspect
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from mortorch._utils.description import Describer, digest_of
from mortorch._utils.user_code import user_code_of
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates
from mortorch.dynamics import RandomWalk
from mortorch.training.options import Options
from mortorch.training.storage.foreign import Foreign
from mortorch.training.storage.provenance import record_of
from mortorch.version import __version__

_WITHOUT_EFFECT_ON_RESULTS = {
    f"trainer.{name}" for name in ("progress", "log_dir", "resume_dir", "save_every", "logger", "log_every_n_steps")
}
_SET_BY_LIGHTNING = {"min_delta", "check_on_train_epoch_end", "dirpath"}  # when a fit starts
_LONGEST_SHOWN, _LONGEST_KEPT = 60, 400


@dataclass(frozen=True)
class Identity:
    """Two results with the same identity are the same result.

    Args:
        settings: The text of each setting, by name.
        data: The fingerprint of each input, by a name such as "data" or "covariates".
        code: The digest of each of the user's modules, as `user_code_of` gives them.
    """

    settings: dict[str, str] = field(default_factory=dict)
    data: dict[str, str] = field(default_factory=dict)
    code: dict[str, str] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        return digest_of(json.dumps(self.to_dict(), sort_keys=True))

    def without_seed(self) -> Self:
        """What the runs of one experiment share."""
        return replace(self, settings={name: text for name, text in self.settings.items() if name != "seed"})

    @property
    def has_new_auto(self) -> bool:
        """Whether its model is or holds version 2 of `auto`, which no earlier release had."""
        model = " ".join(f"{name}={text}" for name, text in self.settings.items() if name.startswith("model"))
        return bool(re.search(r"\bAuto\b", model) and re.search(r'version(=|": )2', model))

    def advice_on_version(self, stored: "Identity | None") -> str:
        """The start of a remedy, if the stored result may be one of the former `auto`. None is an unknown identity."""
        was_former = stored is None or (re.search(r"\bAuto\b", str(stored.settings)) and not stored.has_new_auto)
        if not (self.has_new_auto and was_former):
            return ""
        return "auto has a new version, so set model=auto model.version=1 to keep results of the former one, or else "

    def changes_from(self, stored: "Identity") -> list[str]:
        """What differs, in plain words. It is empty exactly if the two are equal."""
        changes = [f"the {name}" for name in _differing(self.data, stored.data)]
        for name in _differing(self.code, stored.code):
            what = "is new" if name not in stored.code else "was edited" if name in self.code else "is no longer used"
            changes.append(f"{name} {what}")
        for name in _differing(self.settings, stored.settings):
            now, before = self.settings.get(name, "unset"), stored.settings.get(name, "unset")
            changes.append(f"{name} ({now}, was {before})" if max(len(now), len(before)) <= _LONGEST_SHOWN else name)
        return changes

    def to_dict(self) -> dict[str, dict[str, str]]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Mapping[str, str]]) -> Self:
        return cls(dict(stored["settings"]), dict(stored["data"]), dict(stored["code"]))


def _differing(first: Mapping[str, str], second: Mapping[str, str]) -> list[str]:
    return sorted(name for name in {*first, *second} if first.get(name) != second.get(name))


def data_fingerprint(data: MortalityData | Covariates) -> str:
    """A digest of the numbers and labels, whatever the device and the file that they came from."""
    if isinstance(data, Covariates):
        rows = sorted(
            (label, year, sorted(zip(data.columns, row, strict=True))) for (label, year), row in data.rows.items()
        )
        return digest_of(repr([data.key, data.names, rows, data.base and data_fingerprint(data.base)]))
    return digest_of(Describer().text(data))


def identity_of_fit(model: Any, data: MortalityData | None, options: Options) -> Identity:
    """The identity of `fit(model, data)` with these options. `model` may be a predictor, a name or a forecast."""
    settings = {name: value for name, value in options.by_name().items() if name not in _WITHOUT_EFFECT_ON_RESULTS}
    if type(options.dynamics) is RandomWalk and options.dynamics == RandomWalk():  # the command spells the default out
        settings["dynamics"] = None
    settings["trainer.deterministic"] = options.trainer.deterministic or None  # only counts when it is set
    return identity_of_settings(
        {"model": model, "mortorch": __version__} | settings, {} if data is None else {"data": data}
    )


def identity_of_settings(settings: Mapping[str, Any], inputs: Mapping[str, MortalityData | Covariates]) -> Identity:
    """The identity of any objects by name. Covariates and validation data among them count as data."""
    fingerprints = {name: [data_fingerprint(data)] for name, data in inputs.items()}

    def stand_in(value: Any) -> str | None:
        if isinstance(value, Covariates):
            fingerprints.setdefault("covariates", []).append(data_fingerprint(value))
            return "covariates"
        if isinstance(value, Foreign) and value.digest and "value" in vars(value):
            return describer.text(value.value)
        if any(base.__name__ == "Callback" for base in type(value).__mro__):  # without importing Lightning
            return describer.call(type(value), callback_arguments(value))
        return None

    describer, texts = Describer(stand_in), {}
    for name, value in settings.items():
        if name == "validation" and isinstance(value, MortalityData):
            fingerprints["validation data"] = [data_fingerprint(value)]
        elif (text := describer.text(value)) not in ("None", "[]"):  # so that a new setting changes no identity
            texts[name] = (
                text if len(text) <= _LONGEST_KEPT else f"{text.partition('(')[0][:_LONGEST_SHOWN]}#{digest_of(text)}"
            )
    data = {name: parts[0] if len(set(parts)) == 1 else digest_of(repr(parts)) for name, parts in fingerprints.items()}
    return Identity(texts, data, user_code_of(*describer.definitions))


def callback_arguments(callback: Any) -> dict[str, Any]:
    """Its settings without the state that it gathers in a fit, as far as its constructor tells them apart."""
    held = vars(callback)
    names = sorted(set(inspect.signature(type(callback)).parameters) - _SET_BY_LIGHTNING - {"args", "kwargs"})
    found = {name: held[key] for name in names for key in (f"_{name}", name) if key in held}
    if len(found) < len(names) and not type(callback).__module__.startswith("lightning."):
        return dict(held)
    return found | ({"min_delta": abs(held["min_delta"])} if "min_delta" in held else {})


def provenance(identity: Identity, device: Any) -> dict[str, Any]:
    """Where a result came from, as JSON can hold it: versions, fingerprints, the user's code and the device."""
    return {"identity": identity.digest, "data": dict(identity.data)} | record_of(identity.code, str(device))
