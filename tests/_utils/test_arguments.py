from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from mortorch import MortorchError
from mortorch._utils.arguments import AtLeast, AtMost, Count, Key, Share, Wanted, accepts, as_stored, checked, wanted

CASES = [
    (bool, "true or false", [True, 0, np.False_], [-0.5, 2, "false", None, 1.0]),
    (Count, "a whole number of at least 1", [1, np.int64(3), torch.tensor(2)], [0, True, 2.0, "2", [1]]),
    (Share, "a number above 0 and below 1", [0.5, np.float32(0.1)], [0, 1, float("nan"), "0.5"]),
    (float, "a number", [1, -2.5], [float("inf"), True, 10**400, 1j]),
    (Annotated[Count, AtMost(5000)] | None, "a whole number of at least 1 and at most 5,000", [None, 5000], [5001]),
    (Literal["log", 2], "one of log, 2", ["log", 2], ["Log", 2.0, ["log"], torch.ones(2)]),
    (str | Path, "a string, or a path", ["a", Path()], [1]),
    (tuple[int, int], "a list of 2 entries (a whole number)", [(1, 2), OmegaConf.create([1, 2])], [(1,), "12", 3]),
    (
        Annotated[Sequence[str], AtLeast(1)],
        "a list of 1 or more entries in which each entry is a string",
        [["a"], np.array(["a"])],
        [[], "a", [1], {"a": 1}],
    ),
    (Iterable[int], "a list in which each entry is a whole number", [iter([1]), range(2)], [1, torch.tensor(1)]),
    (Mapping[str, int], "a mapping", [{"a": 1}], [{"a": "b"}, ["a"]]),
    (Annotated[type[torch.nn.Module], Wanted("your class")], "your class", [torch.nn.ReLU], [torch.nn.ReLU(), int]),
]


@pytest.mark.parametrize(("annotation", "words", "right", "wrong"), CASES, ids=[case[1] for case in CASES])
def test_what_an_annotation_accepts_and_how_it_reads(annotation, words, right, wrong):
    assert wanted(annotation) == words
    assert [value for value in right if not accepts(annotation, value)] == []
    assert [value for value in wrong if accepts(annotation, value)] == []


@checked("model")
@dataclass(frozen=True)
class Smoother:
    years: Count = 15
    window: Annotated[Count, Key("two_window")] = 3
    names: Sequence[str] = field(default_factory=list)


def test_an_error_names_the_key_the_range_and_the_value():
    with pytest.raises(MortorchError, match=r"^model\.years must be a whole number of at least 1, not 0$"):
        Smoother(0)
    with pytest.raises(MortorchError, match=r"^two_window must be"):
        Smoother(window=-1)
    assert Smoother(2, names=["a"]).years == 2


def test_stored_values_are_taken_as_they_are():
    with as_stored():
        assert Smoother(0).years == 0
    with pytest.raises(MortorchError):
        Smoother(0)
