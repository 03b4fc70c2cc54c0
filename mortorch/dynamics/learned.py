"""Dynamics that an nn.Module learns: how it is trained, and the process that it drives."""

import copy
import inspect
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, Self

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import pad

from mortorch._utils.arguments import Count, Positive, Wanted, checked
from mortorch._utils.description import full_name_of, loaded_definition
from mortorch._utils.randomness import normal
from mortorch.dynamics.base import Dynamics, Process, Series
from mortorch.dynamics.gaussian import Correlation, correlated, correlation_of, less_drift, rescaled, sigma_of
from mortorch.errors import MortorchError, described, warn

_FOLDS = 3
_FEWEST_YEARS = 10  # with fewer increments, held-out years cannot tell a pattern from chance
_PATIENCE = 25
_WINDOWS_AT_ONCE = 8192

Weights = dict[str, Any]
"""What training finds: the state of each copy of the module, the years that each has not seen, `trust` and `epochs`."""


@checked("dynamics")
@dataclass(frozen=True)
class Learned(Dynamics):
    """A random walk with drift whose increments a module predicts from the ones before.

    k[t] = k[t-1] + drift + scale * trust * f(z[t-window], ..., z[t-1]) + e[t], where z = (increment - drift) / scale.
    The module f maps z [example, window] to the next z [example], in double precision. An unknown z is 0.

    All series share f. It is the mean of three copies, each trained without one third of the years. Their errors in
    those years choose the number of epochs and `trust`, from 0 to 1, and give the variance of e. A predictor
    trains them once and saves them. If its indices change, the weights stay, and drift, scale and variance follow.

    Args:
        module: The module's class, or its dotted path. It is built as `module(window, **settings)`. To load a
            checkpoint, import the class first.
        settings: Further arguments of the module's constructor.
        window: The increments that it reads.
        max_epochs: The most steps of Adam, each on all windows.
        learning_rate: That of Adam.
        correlation: Links the innovations of no series ("independent"), of the indices of one population
            ("population"), or of all ("full").
    """

    module: Annotated[type[nn.Module] | str, Wanted("a subclass of nn.Module (the class, not an instance)")]
    settings: Mapping[str, Any] | None = None
    _: KW_ONLY
    window: Count = 5
    max_epochs: Count = 200
    learning_rate: Positive = 0.02
    correlation: Correlation = "population"

    def __post_init__(self) -> None:
        kind = loaded_definition(self.module, "the dynamics need") if isinstance(self.module, str) else self.module
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise MortorchError(f"dynamics.module must be a subclass of nn.Module, not {described(kind)}")
        object.__setattr__(self, "module", kind)

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        return arguments | ({"module": full_name_of(self.module)} if "module" in arguments else {})

    def with_arguments(self, **changes: Any) -> Self:
        return replace(self, **changes)  # keeps the class itself, which its name may not find

    def build(self) -> nn.Module:
        """A new module. A subclass overrides this to pass on arguments that are its fields."""
        assert isinstance(self.module, type)
        settings = self.settings or {}
        try:
            inspect.signature(self.module).bind(self.window, **settings)
        except TypeError as error:
            name = self.module.__name__
            raise MortorchError(f"Learned builds the module as {name}(window, **settings): {error}") from None
        return self.module(self.window, **settings)

    def fit(self, series: Series) -> "LearnedProcess":
        return self.process(series, self.train(series))

    def train(self, series: Series) -> Weights:
        """Trains the copies of the module. They draw from torch's global generator, which a fit seeds.

        Args:
            series: The fitted indices. Only the first entry of the batch is read.
        """
        series = series.rows(sorted(range(len(series.names)), key=series.names.__getitem__))  # as dropout sees them
        with torch.inference_mode(False), torch.enable_grad():
            increments = _Increments.of(replace(series, values=series.values[:1].detach().clone()), self.window)
            years = increments.single.any(0)
            fold_of_year = ((years.cumsum(0) - 1).clamp(min=0) * _FOLDS) // years.sum().clamp(min=1)
            if years.sum() < _FEWEST_YEARS:
                warn(
                    f"{type(self).__name__} dynamics need {_FEWEST_YEARS} increments to learn from, but have "
                    f"{int(years.sum())}, so they are a random walk with drift; fit more years"
                )
                return {"states": [], "fold_of_year": fold_of_year, "trust": 0.0, "epochs": 0}
            known = increments.single
            examples = increments.windows[0, :, :-1][known], increments.scaled[0][known]
            return self._cross_fitted(*examples, fold_of_year.expand_as(known)[known]) | {"fold_of_year": fold_of_year}

    def _cross_fitted(self, windows: Tensor, targets: Tensor, folds: Tensor) -> Weights:
        copies = nn.ModuleList(self.build() for _ in range(_FOLDS)).to(targets)
        name = type(copies[0]).__name__
        if not any(values.requires_grad for values in copies.parameters()):
            raise MortorchError(f"{name} has no parameters to train")
        optimiser = torch.optim.Adam(copies.parameters(), self.learning_rate)
        best: Weights = {"states": [], "trust": 0.0, "epochs": 0}
        least_error = float(targets.square().mean())  # that of the random walk
        for epoch in range(1, self.max_epochs + 1):
            copies.train()
            optimiser.zero_grad()
            for fold, module in enumerate(copies):
                (_predicted(module, windows[folds != fold]) - targets[folds != fold]).square().mean().backward()
            optimiser.step()
            copies.eval()
            with torch.no_grad():
                unseen = _out_of_fold(list(copies), windows, folds)
            if not unseen.isfinite().all():
                raise MortorchError(
                    f"{name} predicts increments that are not finite in epoch {epoch}; "
                    "check the module, or lower dynamics.learning_rate"
                )
            trust = (unseen @ targets / unseen.square().sum().clamp(min=1e-300)).clamp(0, 1)
            error = float((targets - trust * unseen).square().mean())
            if error < least_error:
                states = [copy.deepcopy(dict(module.state_dict())) for module in copies]
                best, least_error = {"states": states, "trust": float(trust), "epochs": epoch}, error
            elif epoch - best["epochs"] >= _PATIENCE:
                break
        return best

    def process(self, series: Series, weights: Weights) -> "LearnedProcess":
        """The process of these series under trained weights. It is differentiable in the series.

        Args:
            series: The indices on which the weights were trained, or others of the same years.
            weights: What `train` gave.
        """
        copies = [self.build().to(series.values).eval().requires_grad_(False) for _ in weights["states"]]
        for module, state in zip(copies, weights["states"], strict=True):
            try:
                module.load_state_dict(state)
            except RuntimeError as error:
                raise MortorchError(f"the saved weights do not fit {type(module).__name__}: {error}") from None
        increments = _Increments.of(series, self.window)
        folds = weights["fold_of_year"].to(series.values.device).expand_as(increments.scaled)
        unseen = _out_of_fold(copies, increments.windows[:, :, :-1], folds) * increments.single
        residuals = (increments.scaled - weights["trust"] * unseen) * increments.scale[..., None]
        rows = torch.arange(len(series.names), device=series.values.device)
        return LearnedProcess(
            series,
            copies,
            weights["trust"],
            weights["epochs"],
            increments.windows[:, rows, series.last],
            increments.drift,
            increments.scale,
            sigma_of(residuals, (increments.gaps > 0).sum(-1) - 1),
            correlation_of(residuals, series, self.correlation),
            increments.gaps.sum(-1),
        )


@dataclass(frozen=True, eq=False)
class _Increments:
    """The `scaled` increments [batch, series, time - 1], and the `windows` [batch, series, time, window] of them.

    A window ends at its position on the time axis. It holds only `single` increments, which span no gap.
    """

    drift: Tensor
    scale: Tensor
    scaled: Tensor
    gaps: Tensor
    single: Tensor
    windows: Tensor

    @classmethod
    def of(cls, series: Series, window: int) -> Self:
        series.require(3, "a learned process")
        change, gaps = series.increments()
        drift = change.sum(-1) / gaps.sum(-1)
        residuals = less_drift(change, gaps, drift)
        scale = sigma_of(residuals, (gaps > 0).sum(-1) - 1)
        scaled, single = residuals / scale[..., None], gaps == 1
        return cls(drift, scale, scaled, gaps, single, pad(scaled * single, (window, 0)).unfold(-1, window, 1))


def _predicted(module: nn.Module, windows: Tensor) -> Tensor:
    """The next scaled increment [...] after each window [..., window]."""
    parts = []
    # cuDNN's recurrent layers give no gradients in evaluation.
    with torch.backends.cudnn.flags(enabled=False) if windows.is_cuda else nullcontext():
        for part in windows.reshape(-1, windows.shape[-1]).split(_WINDOWS_AT_ONCE):
            found = module(part)
            if not isinstance(found, Tensor) or found.shape not in ((len(part),), (len(part), 1)):
                what = f"shape {list(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
                raise MortorchError(
                    f"{type(module).__name__} must map windows [example, window] = {list(part.shape)} "
                    f"to a tensor [example], but returned {what}"
                )
            parts.append(found.flatten())
    return torch.cat(parts).view(windows.shape[:-1])


def _out_of_fold(copies: list[nn.Module], windows: Tensor, folds: Tensor) -> Tensor:
    """For each window, the prediction of the copy that was not trained on its year."""
    predictions = windows.new_zeros(folds.shape)
    for fold, module in enumerate(copies):
        predictions[folds == fold] = _predicted(module, windows[folds == fold])
    return predictions


@dataclass(frozen=True, eq=False)
class LearnedProcess(Process):
    """`recent` [batch, series, window] holds each series' last scaled increments, and `span` [series] its periods."""

    series: Series
    copies: list[nn.Module]
    trust: float
    epochs: int
    recent: Tensor
    drift: Tensor
    scale: Tensor
    sigma: Tensor
    correlation: Tensor
    span: Tensor

    @property
    def exact_gradient(self) -> bool:
        return False  # a refit would find other weights

    def estimates(self) -> dict[str, Tensor]:
        shared = {name: torch.full_like(self.drift, getattr(self, name)) for name in ("trust", "epochs")}
        return {"drift": self.drift, "sigma": self.sigma, "random_walk_sigma": self.scale} | shared

    def with_spread_of(self, original: Self) -> Self:
        return replace(self, sigma=rescaled(self.sigma, original.sigma))

    def central(self, steps: int) -> Tensor:
        return self._driven(self.sigma.new_zeros(*self.sigma.shape, self.series.lead(steps).shape[1]), steps)

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        noise = normal((paths, *self.sigma.shape, self.series.lead(steps).shape[1] + 1), generator, self.sigma)
        noise = correlated(noise, self.correlation) * self.sigma[..., None]
        # The drift's error passes through the module, as that of an autoregression's constant through its lags.
        return self._driven(noise[..., 1:] * process + noise[..., :1] / self.span.sqrt()[:, None] * drift, steps)

    def _driven(self, innovations: Tensor, steps: int) -> Tensor:
        """The indices [..., batch, series, window] that follow from innovations of that shape."""
        series, increments = self.series, []
        lead = series.lead(steps)
        recent = self.recent.expand(*innovations.shape[:-1], -1)
        for innovation, is_future in zip(innovations.unbind(-1), (lead > 0).unbind(-1), strict=True):
            expected = sum(_predicted(module, recent) for module in self.copies) / _FOLDS
            scaled = self.trust * expected + innovation / self.scale
            recent = torch.where(is_future[:, None], torch.cat([recent[..., 1:], scaled[..., None]], -1), recent)
            increments.append((self.drift + self.scale * scaled) * is_future)
        return series.at(series.last[:, None] + lead.clamp(max=0)) + torch.stack(increments, -1).cumsum(-1)
