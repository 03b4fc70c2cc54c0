"""Quotes the paths and names that Hydra's grammar would refuse or misread, such as ~/HMD, jürgen or hmd (1).zip."""

import os
import re
from collections.abc import Iterator
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from mortorch.errors import MortorchError

# The keys whose value is a path, even if it looks like a number or holds a comma.
_NUMBER_OR_PATH_KEYS = ("transform.improvement", "transform.long_term_rate", "transform.scale")
PATH_KEYS = (
    *_NUMBER_OR_PATH_KEYS,
    "data.path",
    "data.weekly",
    "output_dir",
    "checkpoint",
    "update",
    "covariates",
    "model.graph",
    "model.features",
    "gather",
    "adjust.path",
    "trainer.resume_dir",
)

_KEY = r"[+~]*[\w.$@/-]+"
# What Hydra takes without quotes: ASCII letters, digits, some signs, escapes and interpolations.
_PLAIN = re.compile(r"(?:\$\{[^}]+\}|\\[()\[\]{}=,]|[\w/\\+.$%*@?|: \t-])*+", re.ASCII)
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", re.DOTALL)
_CALL = re.compile(r"(choice|range|interval|glob|sort|shuffle|tag|int|float|str|bool|json_str)\s*\((.*)\)", re.DOTALL)
_NUMBER = re.compile(r"[+-]?[\d_.]+(e[+-]?\d+)?", re.IGNORECASE)
_CLOSING = {"[": "]", "{": "}", "(": ")"}


def quoted_override(word: str) -> str:
    """The override with quotes where it needs them, and with ~ expanded. What Hydra can read keeps its meaning."""
    found = re.fullmatch(f"({_KEY})=(.+)", word, re.DOTALL)
    if not found or word.startswith("-"):
        return word
    key, value = found.groups()
    is_path = key.lstrip("+") in PATH_KEYS
    if is_path and os.path.exists(path := os.path.expanduser(value)) and value != "null":
        return word if _PLAIN.fullmatch(value) and not _NUMBER.fullmatch(value) else f"{key}={in_quotes(path)}"
    return f"{key}={_elements(value, is_path and key.lstrip('+') not in _NUMBER_OR_PATH_KEYS)}"


def split_overrides(text: str) -> list[str]:
    """The words of an entry such as "neural covariates=my table.csv seed=1". A blank ends one only before a key."""
    starts = [0, *(at for at in _outermost(text) if re.match(rf"\s({_KEY}=|~[\w.]+(\s|$))", text[at:]))]
    words = (text[start:end].strip() for start, end in zip(starts, [*starts[1:], len(text)], strict=True))
    return [word for word in words if word]


def labelled_entries(node: Any) -> dict[str, Any]:
    """The entries of `compare` by label."""
    given: Any = OmegaConf.to_container(node) if OmegaConf.is_config(node) else node
    given = given if isinstance(given, list | dict) else [given]
    if isinstance(given, list):
        labels = [str(entry.get("model") if isinstance(entry, dict) else entry) for entry in given]
        if any(isinstance(entry, dict) for entry in given) and len(set(labels)) < len(labels):
            raise MortorchError("compare: two entries name the same model; write compare as a mapping from labels")
        given = dict(zip(labels, given, strict=True))
    entries = {str(label): entry for label, entry in given.items() if entry is not None}
    if not entries:
        raise MortorchError("compare has no entry; name the models, as in compare=[lc,cbd]")
    return entries


def key_of(override: str) -> str:
    """The key or the group that an override sets."""
    return re.split("[=@]", override.lstrip("+~"))[0]


def in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _elements(text: str, is_path: bool) -> str:
    return ",".join(_element(part, is_path) for part in _split_at_commas(text))


def _element(given: str, is_path: bool) -> str:
    text = given.strip()
    if _QUOTED.fullmatch(text):
        return given
    if call := _CALL.fullmatch(text):
        arguments = (
            part if re.match(r"\s*\w+\s*=", part) else _element(part, is_path) for part in _split_at_commas(call[2])
        )
        return f"{call[1]}({','.join(arguments)})"
    if _PLAIN.fullmatch(text):
        return in_quotes(text) if is_path and _NUMBER.fullmatch(text) else given
    if text[0] in "[{":
        after = next((at for at in _outermost(text) if at), None)
        if after is None and text[-1] == _CLOSING[text[0]]:
            return f"[{_elements(text[1:-1], is_path)}]" if text[0] == "[" else _mapping(text)
        if after is None:
            return given  # a bracket is left open, which Hydra reports
    return given if text[0] in "'\"" else in_quotes(os.path.expanduser(text))


def _mapping(text: str) -> str:
    pairs = [part.partition(":") for part in _split_at_commas(text[1:-1])]
    if not all(colon for _, colon, _ in pairs):
        return text
    if all(_PLAIN.fullmatch(key) for key, _, _ in pairs):
        return "{" + ",".join(f"{key}:{_element(value, False)}" for key, _, value in pairs) + "}"
    # Hydra has no quotes for the keys of a mapping, so OmegaConf reads it as YAML.
    flow = "{" + ", ".join(f"{key}: {value}" for key, _, value in pairs) + "}"
    return text if set(flow) & set("'\"") else f"\"${{oc.create:'{flow}'}}\""


def _split_at_commas(text: str) -> list[str]:
    commas = [at for at in _outermost(text) if text[at] == ","]
    return [text[start + 1 : end] for start, end in zip([-1, *commas], [*commas, len(text)], strict=True)]


def _outermost(text: str) -> Iterator[int]:
    """The positions outside all brackets, quotes and escapes. An apostrophe inside a word opens no quote."""
    awaited: list[str] = []
    at = 0
    while at < len(text):
        sign = text[at]
        if (quoted := _QUOTED.match(text, at)) and text[:at].rstrip()[-1:] in "=,:[{(":
            at = quoted.end()
            continue
        if sign == "\\":
            at += 1
        elif sign in _CLOSING:
            awaited.append(_CLOSING[sign])
        elif awaited and sign == awaited[-1]:
            awaited.pop()
        elif not awaited:
            yield at
        at += 1
