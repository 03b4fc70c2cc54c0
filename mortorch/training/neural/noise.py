"""What an ensemble's spread leaves unexplained: its variance, and its dependence over ages and years."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal, stream
from mortorch._utils.storable import Storable
from mortorch.data import Grid, MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Examples, Network
from mortorch.models.neural.noise_network import NoiseNetwork, noise_features
from mortorch.training.losses import GaussianVariance
from mortorch.training.neural.bagging.plan import Plan, alone, bootstrap_sample
from mortorch.training.neural.prediction import Fit as Fit
from mortorch.training.neural.prediction import ensemble_fit as ensemble_fit
from mortorch.training.neural.prediction import own_variance
from mortorch.training.options import Ensemble, Options
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.spread import sampling_variance

_MOST_NOISE_CELLS = 300_000
_SHARED_SETTINGS = ("progress", "log_dir", "resume_dir", "save_every")
_DEPENDENCE_YEARS = 40  # countries have come to move more alike, so earlier years would mislead
_AGE_LAG, _YEAR_LAG = 10, 3
_TYPICAL_TREND_VARIANCE = 0.01  # it keeps the largest populations from deciding a weighted mean alone


@dataclass(frozen=True, eq=False)
class Noise(Storable):
    """The correlations are those of the systematic noise between neighbouring ages and years.

    `network` gives the variance one year ahead. If a network predicts several years at once,
    `growth` [age, lead] is what each lead adds to that. `dependence` links the populations.
    """

    network: NoiseNetwork | None
    age_correlation: float
    year_correlation: float
    growth: Tensor | None = None
    dependence: Dependence | None = None

    def growth_at(self, lead: Tensor, systematic: Tensor) -> Tensor:
        """The added variance [population, age, year] at leads [population, 1, year].

        Every round of a recursion inherits the last one's error: its growth, and the `systematic`
        part of the variance one year ahead.
        """
        assert self.growth is not None
        growth, passed = self.growth.to(lead.device), (lead - 1).clamp(min=0)
        rounds, step = passed // growth.shape[1], passed % growth.shape[1]
        return growth[:, step[:, 0]].transpose(0, 1) + rounds * (growth[:, -1:] + systematic)

    def field(self, paths: int, like: Tensor, generator: Generator, grid: Grid | None = None) -> Iterator[Tensor]:
        """Standard normal values [path, population, age] with these correlations, for ever."""

        def draw() -> Tensor:
            if self.dependence is None or grid is None:
                return normal(shape, generator, like)
            return self.dependence.normal(shape, grid, generator, like)

        age = torch.arange(like.shape[1], device=like.device)
        root = torch.linalg.cholesky(self.age_correlation ** (age[:, None] - age).abs().to(like)).T
        shape, kept = (paths, *like.shape[:2]), self.year_correlation
        values = draw() @ root
        while True:
            yield values
            values = kept * values + draw() @ (root * math.sqrt(1 - kept**2))


def fit_noise(
    network: Network,
    data: MortalityData,
    examples: Examples,
    targets: Observations,
    options: Options,
    members: Sequence[tuple[int, int]],
) -> Noise:
    count = examples.originals or len(examples.cells)
    inputs, cells = tuple(values[:count] for values in examples.inputs), examples.cells[:count]
    targets = targets.map(lambda values: values[:count])
    voters = None
    if options.intervals.out_of_bag:
        voters = _out_of_bag(members, Plan.of(network, options).bootstrap, len(examples.cells))[:, :count]
    fit = ensemble_fit(network, inputs, cells.shape[1], voters, options.trainer)
    used, residuals = (targets.weight > 0) & fit.known, targets.log_rate - fit.mean
    if not used.any():
        raise MortorchError("intervals.out_of_bag needs ensemble.bootstrap=true and more members")
    sampling = sampling_variance(fit.mean, targets.exposure) * data.has_exposure
    leads = max(1, cells.shape[1] // len(data.ages))
    next_year = used & (torch.arange(cells.shape[1], device=cells.device) % leads == 0)
    dependence = _dependence(
        data, cells[next_year], residuals[next_year], (targets.exposure * fit.mean.exp())[next_year]
    )
    if network.knows_its_noise:
        systematic = own_variance(network, inputs, cells.shape[1], options.trainer)
        surfaces = [
            own.unflatten(1, (len(data.ages), -1)) for own in (residuals, systematic * used, systematic + sampling)
        ]
        return Noise(None, *_correlations(*surfaces), dependence=dependence)

    age = cells.new_tensor(data.ages)[cells // len(data.years) % len(data.ages)]
    year = cells.new_tensor(data.years)[cells % len(data.years)]
    features, unexplained = noise_features(age, year, fit.mean, targets.exposure), residuals**2 - fit.variance
    at_any_lead, used = used, next_year
    noise, growth = _trained(features[used], unexplained.clamp(min=0)[used], options), None
    if leads > 1:
        surfaces = [own.unflatten(1, (-1, leads)) for own in (unexplained, noise.variance(features), at_any_lead)]
        growth = _growth(*surfaces)
    variance = noise.variance(features[used])

    def on_grid(values: Tensor) -> Tensor:
        return values.new_zeros(data.mask.numel()).index_put_((cells[used],), values).view(data.grid.shape)

    systematic = (variance - sampling[used]).clamp(min=0) + fit.variance[used]
    correlations = _correlations(*map(on_grid, (residuals[used], systematic, variance + fit.variance[used])))
    return Noise(noise, *correlations, growth, dependence)


def _dependence(data: MortalityData, cells: Tensor, residuals: Tensor, expected: Tensor) -> Dependence | None:
    """From the yearly changes in each population's error one year ahead, averaged over its expected deaths.

    Taking changes removes lasting biases, which say nothing of how populations move together.
    """

    def by_year(values: Tensor) -> Tensor:
        return values.new_zeros(data.mask.numel()).index_put_((cells,), values).view(data.grid.shape).sum(1)

    weight = by_year(expected)
    errors, known = by_year(residuals * expected) / weight.clamp(min=1e-12), weight > 0
    recent = torch.arange(1, len(data.years), device=cells.device) >= len(data.years) - _DEPENDENCE_YEARS
    counting = 2 / weight[:, 1:].clamp(min=1) if data.has_exposure else None
    return Dependence.of(errors.diff(dim=1), known[:, 1:] & known[:, :-1] & recent, data.grid, counting)


def _growth(squares: Tensor, variance: Tensor, used: Tensor) -> Tensor:
    """By how much squared errors [example, age, lead] exceed those one year ahead, [age, lead]. It never falls."""
    weight = used / (variance + _TYPICAL_TREND_VARIANCE) ** 2
    excess = ((squares - variance) * weight).sum(0) / weight.sum(0).clamp(min=1e-12)
    return ((excess - excess[:, :1]) * used.any(0)).cummax(1).values


def _out_of_bag(members: Sequence[tuple[int, int]], bootstrap: bool, examples: int) -> Tensor:
    samples = torch.stack([bootstrap_sample(seed, number, examples) for seed, number in members])
    return torch.full_like(samples, bootstrap, dtype=torch.bool).scatter_(1, samples, False)


def _trained(features: Tensor, squares: Tensor, options: Options) -> NoiseNetwork:
    from mortorch.training.neural.bagging.run import train_members  # a forecast must not wait for Lightning

    rows = torch.randperm(len(squares), generator=stream(options.seed, "noise"), device="cpu")[:_MOST_NOISE_CELLS]
    features, squares, network = features[rows], squares[rows, None], NoiseNetwork()
    network.adapt(features, squares.mean())
    batches = math.ceil(len(rows) / network.recipe.batch_size)
    # It shares the hardware and the folders, but nothing that the user has chosen for the main network.
    given = options.trainer.within("noise")
    shared = {name: getattr(given, name) for name in _SHARED_SETTINGS}
    trainer = alone(given, max_epochs=max(6, 60 // batches), **shared)
    own = Options(loss=GaussianVariance(), ensemble=Ensemble(bootstrap=False), trainer=trainer, seed=options.seed)
    ones = torch.ones_like(squares)
    trained = train_members(network, (features,), Observations(ones, ones, squares, ones), own, "noise").network
    assert isinstance(trained, NoiseNetwork)
    return trained


def _correlations(residuals: Tensor, systematic: Tensor, total: Tensor) -> tuple[float, float]:
    """AR(1) coefficients along the last two axes. Sampling noise is independent, so it drops out of the products."""
    unit = total.clamp(min=1e-12).rsqrt() * (systematic > 0)
    standard, share, found = (residuals * unit).clamp(-4, 4), systematic.sqrt() * unit, []
    for axis, wanted in ((-2, _AGE_LAG), (-1, _YEAR_LAG)):
        lag = min(wanted, residuals.shape[axis] - 1)
        length = residuals.shape[axis] - lag
        moment, mass = (
            (own.narrow(axis, 0, length) * own.narrow(axis, lag, length)).sum() for own in (standard, share)
        )
        found.append(min(max(float(moment / mass.clamp(min=1e-12)), 0) ** (1 / max(lag, 1)), 0.995))
    return found[0], found[1]
