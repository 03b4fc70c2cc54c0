"""What the anchored network sees: changes from each age's recent level, and how noisy they are.

The units and centres below bring every feature to a size of about 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.models.neural.anchored.level import Anchor, anchor_of, kernel_of, shrunk_log_ratio
from mortorch.models.neural.anchored.windows import WINDOW, Windows
from mortorch.models.neural.anchored.windows import counts_of as counts_of
from mortorch.models.neural.anchored.windows import disturbed as disturbed
from mortorch.models.neural.anchored.windows import windows_of as windows_of

ANCHOR_YEARS = 3
# Years before the jump-off, pooled the more the older they are.
SPANS = ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 7), (7, 10), (10, 13), (13, 16), (16, WINDOW))
_FEATURES_PER_SPAN, _FEATURES_OF_LEVEL, _FEATURES_OF_AGE = 5, 6, 4
CHANNELS = _FEATURES_PER_SPAN * len(SPANS) + _FEATURES_OF_LEVEL + _FEATURES_OF_AGE
_THIS_SEX, _OTHER_SEX = 0, 1  # the sexes of a window

# A change is measured at the age itself (local) and over its neighbours (broad).
_BROAD_WIDTH = 4.0
_LOCAL_PRIOR_DEATHS, _BROAD_PRIOR_DEATHS = 30, 10
_LOCAL_GAIN = 2
# The usual change to a span that lies t years back is (t + 2) / 60.
_NOISE_IN_YEARS, _YEARS_PER_UNIT_CHANGE = 2, 60

_ROUGH_GAIN, _SEX_GAP_GAIN = 20, 2
_TYPICAL_LOG_DEATHS, _LOG_DEATHS_UNIT = 6, 2
_GOMPERTZ_LEVEL, _GOMPERTZ_SLOPE, _GOMPERTZ_FROM_AGE = -9.7, 0.088, 20

_MIDDLE_AGE, _AGE_UNIT = 50, 30
_INFANCY_YEARS = 2
_ACCIDENT_HUMP_AGE, _ACCIDENT_HUMP_WIDTH = 20, 10
_OLD_AGE, _OLD_AGE_UNIT = 80, 10


class Inputs(NamedTuple):
    """`features` is [window, age, channel]. `levels` holds [window, age, (smooth, rough, present)].

    Smooth plus rough is the anchor, each age's log rate over the last three years.
    """

    features: Tensor
    levels: Tensor

    @property
    def present(self) -> Tensor:
        """Whether an age has any data in its window, [window, age, 1]."""
        return self.levels[..., -1:] > 0


def inputs_of(windows: Windows, ages: Tensor) -> Inputs:
    """The inputs for windows of the ages [age]. An age without any data in its window has features of 0."""
    recent_deaths, recent_exposure = (counts[..., -ANCHOR_YEARS:].sum(-1) for counts in windows)
    anchor = anchor_of(recent_deaths, recent_exposure, ages)
    deaths, exposure = map(_summed_over_spans, windows)
    present = exposure[:, _THIS_SEX].sum(-1) > 0
    has_other_sex = (recent_exposure[:, _OTHER_SEX] > 0).float()
    by_span = _change_features(deaths, exposure, anchor, has_other_sex, ages)
    by_age = [*_level_features(anchor, has_other_sex, ages), *_age_features(ages.expand_as(present))]
    features = torch.cat([*by_span, torch.stack(by_age, -1)], -1) * present[..., None]
    return Inputs(features, torch.stack([anchor.smooth[:, _THIS_SEX], anchor.rough[:, _THIS_SEX], present.float()], -1))


def _summed_over_spans(counts: Tensor) -> Tensor:
    latest_first = counts.flip(-1)
    return torch.stack([latest_first[..., start:stop].sum(-1) for start, stop in SPANS], -1)


def _change_features(
    deaths: Tensor, exposure: Tensor, anchor: Anchor, has_other_sex: Tensor, ages: Tensor
) -> list[Tensor]:
    """How each span's log rate differs from the anchor, [window, age, span]. The asinh tames shocks."""
    at_anchor = exposure * (anchor.smooth + anchor.rough)[..., None].exp()
    kernel = kernel_of(ages, _BROAD_WIDTH)
    local = shrunk_log_ratio(deaths, at_anchor, _LOCAL_PRIOR_DEATHS)
    broad = shrunk_log_ratio(kernel @ deaths, kernel @ at_anchor, _BROAD_PRIOR_DEATHS)
    usual = ages.new_tensor([_NOISE_IN_YEARS + (start + stop) / 2 for start, stop in SPANS]) / _YEARS_PER_UNIT_CHANGE
    detail, other_detail = (_LOCAL_GAIN * (local - broad)).unbind(1)
    sex_difference = broad[:, _OTHER_SEX] - broad[:, _THIS_SEX]
    missing = (exposure[:, _THIS_SEX] > 0).float() - 1
    return [
        (detail / usual).asinh(),
        (broad[:, _THIS_SEX] / usual).asinh(),
        (sex_difference / usual).asinh() * has_other_sex[..., None],
        (other_detail / usual).asinh(),
        missing,
    ]


def _level_features(anchor: Anchor, has_other_sex: Tensor, ages: Tensor) -> list[Tensor]:
    """Where the anchor lies and how many deaths it rests on, [window, age]."""
    rough, other_rough = (anchor.rough * _ROUGH_GAIN).asinh().unbind(1)
    size = ((anchor.expected[:, _THIS_SEX] + 1).log() - _TYPICAL_LOG_DEATHS) / _LOG_DEATHS_UNIT
    gompertz_line = _GOMPERTZ_LEVEL + _GOMPERTZ_SLOPE * ages.clamp(min=_GOMPERTZ_FROM_AGE)
    sex_gap = (anchor.smooth[:, _THIS_SEX] - anchor.smooth[:, _OTHER_SEX]) * has_other_sex * _SEX_GAP_GAIN
    return [rough, other_rough, size, anchor.smooth[:, _THIS_SEX] - gompertz_line, sex_gap, has_other_sex]


def _age_features(age: Tensor) -> list[Tensor]:
    """The age, and the stages of life in which mortality follows laws of its own, [window, age]."""
    infancy = torch.exp(-age / _INFANCY_YEARS)
    accident_hump = torch.exp(-(((age - _ACCIDENT_HUMP_AGE) / _ACCIDENT_HUMP_WIDTH) ** 2))
    old_age = ((age - _OLD_AGE) / _OLD_AGE_UNIT).clamp(min=0)
    return [(age - _MIDDLE_AGE) / _AGE_UNIT, infancy, accident_hump, old_age]
