"""What an ensemble's spread leaves unexplained: its variance, and its dependence over ages and years."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import stream
from mortorch._utils.storable import Storable
from mortorch.data import Grid, MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.neural.network import Examples, Network
from mortorch.models.neural.noise_network import NoiseNetwork, noise_features
from mortorch.training.losses import GaussianVariance
from mortorch.training.neural.bagging.plan import Plan, alone, bootstrap_sample
from mortorch.training.neural.prediction import Fit, ensemble_fit, stated_variance
from mortorch.training.options import Ensemble, Options
from mortorch.uncertainty.correlated_field import Part, correlated_field, fading
from mortorch.uncertainty.dependence import Dependence
from mortorch.uncertainty.error_field import neighbour_correlations
from mortorch.uncertainty.spread import sampling_variance

_MOST_NOISE_CELLS = 300_000
_SHARED_SETTINGS = ("progress", "log_dir", "resume_dir", "save_every")
_TYPICAL_TREND_VARIANCE = 0.01  # it keeps the largest populations from deciding a weighted mean alone


@dataclass(frozen=True, eq=False)
class Noise(Storable):
    """The errors of an ensemble beyond the spread of its members.

    Args:
        network: Gives the variance one year ahead; None if the ensemble states that itself.
        age_correlation: The correlation of the systematic noise between neighbouring ages.
        year_correlation: The same between neighbouring years.
        growth: What each lead adds to the variance, [age, lead], if a network predicts several years at once.
        dependence: Links the populations.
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
        age = torch.arange(like.shape[1], device=like.device)
        ages = self.age_correlation ** (age[:, None] - age).abs().to(like)
        part = Part(1.0, fading(self.year_correlation), self.dependence)
        return correlated_field([part], ages, (paths, *like.shape[:2]), grid, generator, like)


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
    outputs, leads = cells.shape[1], network.horizon

    def by_window(values: Tensor) -> Tensor:
        """An example of a panel holds the windows of many populations. Each gets a row."""
        return values.reshape(-1, min(outputs, len(data.ages) * leads))

    cells, targets, fit = by_window(cells), targets.map(by_window), Fit(*map(by_window, fit))
    used, residuals = (targets.weight > 0) & fit.known, targets.log_rate - fit.mean
    if not used.any():
        raise MortorchError("intervals.out_of_bag needs ensemble.bootstrap=true and more members")
    sampling = sampling_variance(fit.mean, targets.exposure) * data.has_exposure
    next_year = used & (torch.arange(cells.shape[1], device=cells.device) % leads == 0)

    def on_grid(values: Tensor) -> Tensor:
        """From the values of the cells one year ahead to [population, age, year]."""
        return values.new_zeros(data.mask.numel()).index_put_((cells[next_year],), values).view(data.grid.shape)

    errors, expected = on_grid(residuals[next_year]), on_grid((targets.exposure * fit.mean.exp())[next_year])
    dependence = Dependence.of_yearly_changes(errors, expected, data.grid, data.has_exposure)
    if network.knows_its_noise:
        systematic = by_window(stated_variance(network, inputs, outputs, options.trainer))
        by_output = residuals, systematic * used, systematic + sampling
        surfaces = [values.unflatten(1, (len(data.ages), -1)) for values in by_output]
        return Noise(None, *neighbour_correlations(*surfaces), dependence=dependence)

    age = cells.new_tensor(data.ages)[cells // len(data.years) % len(data.ages)]
    year = cells.new_tensor(data.years)[cells % len(data.years)]
    features, unexplained = noise_features(age, year, fit.mean, targets.exposure), residuals**2 - fit.variance
    noise, growth = _trained(features[next_year], unexplained.clamp(min=0)[next_year], options), None
    if leads > 1:
        surfaces = [values.unflatten(1, (-1, leads)) for values in (unexplained, noise.variance(features), used)]
        growth = _growth(*surfaces)
    variance, spread = noise.variance(features[next_year]), fit.variance[next_year]
    systematic = (variance - sampling[next_year]).clamp(min=0) + spread
    correlations = neighbour_correlations(errors, on_grid(systematic), on_grid(variance + spread))
    return Noise(noise, *correlations, growth, dependence)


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
    settings = Options(loss=GaussianVariance(), ensemble=Ensemble(bootstrap=False), trainer=trainer, seed=options.seed)
    ones = torch.ones_like(squares)
    trained = train_members(network, (features,), Observations(ones, ones, squares, ones), settings, "noise").network
    assert isinstance(trained, NoiseNetwork)
    return trained
