import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import mortorch
from mortorch import MortorchWarning, models
from mortorch.data import cell_weights
from mortorch.data.observations import Observations
from mortorch.models.factor.joint_diagonalisation import joint_diagonalisation
from mortorch.training.factor.newton.problem import Problem
from mortorch.training.factor.newton.solver import newton_step, solve
from mortorch.training.losses import Binomial, Loss, NegativeBinomial, Poisson, RobustPoisson, SquaredError
from tests.helpers import close, from_log_rates, randn

GROUPS = [["P0", "P2"], ["P1", "P3"]]


@pytest.mark.parametrize(
    "model",
    [
        models.RenshawHaberman(cohort_loading="free"),
        models.CAE(clusters=GROUPS, order=2),
        models.CAE(common_level=True),
        models.FuzzyCAE(2),
        models.TwoTierACF(tier=GROUPS),
        models.FactorModel([models.Level(), models.AgeTrend()]),
    ],
)
def test_the_step_solves_the_dense_equations_of_autograd(model):
    data = from_log_rates(randn(4, 4, 5) / 10, exposure=50, seed=0)
    structure = model.lay_on(data)
    problem = Problem.of(structure, Poisson(), Observations.of(data).map(lambda cells: cells[None]))
    values = {name: randn(1, *structure.observed(name).shape, seed=i) / 4 for i, name in enumerate(structure.free)}

    def objective(flat):
        parts = flat.split([effect.numel() for effect in values.values()])
        effects = {name: part.view_as(values[name]) for name, part in zip(values, parts, strict=True)}
        return problem.objective(effects)[0]

    flat = torch.cat([effect.flatten() for effect in values.values()])
    hessian = torch.func.hessian(objective)(flat)
    expected = torch.linalg.solve(hessian + 200 * hessian.diag().diag(), torch.func.grad(objective)(flat))
    step, promise = newton_step(problem, values, problem.at(values), flat.new_tensor([200.0]), exact=True)
    assert promise > 0
    close(torch.cat([step[name].flatten() for name in values]), expected)


def test_a_fit_does_not_depend_on_its_batch(small):
    model = models.CAE()
    structure, observed = model.lay_on(small), Observations.of(small)
    batch = observed.map(lambda cells: torch.stack([cells, cells.flip(0), cells.flip(2)]))
    together = solve(Problem.of(structure, Poisson(), batch), model.start(structure, batch, True))
    last = batch.map(lambda cells: cells[2:])
    alone = solve(Problem.of(structure, Poisson(), last), model.start(structure, last, True))
    close(structure.log_rates(together.values)[2], structure.log_rates(alone.values)[0])


@pytest.mark.parametrize("kind", ["poisson", "binomial", "least squares", "negative binomial"])
def test_cbd_is_a_generalised_linear_model(small, kind):
    data = small.select(small.populations[:1], years=(2000, 2002))
    link, loss = {
        "poisson": ("log", Poisson()),
        "binomial": ("logit", Binomial()),
        "least squares": ("logit", SquaredError()),
        "negative binomial": ("log", NegativeBinomial(50.0, estimate=False)),
    }[kind]
    values = mortorch.fit(models.CBD(link), data, loss=loss, trainer=mortorch.Trainer(tolerance=1e-14)).values
    deaths, exposure = data.deaths[0, :, 1].numpy(), data.exposure[0, :, 1].numpy()
    design = sm.add_constant(np.arange(15) - 7.0)
    other = {
        "poisson": sm.GLM(deaths, design, sm.families.Poisson(), exposure=exposure),
        "binomial": sm.GLM(np.c_[deaths, exposure - deaths / 2], design, sm.families.Binomial()),
        "least squares": sm.OLS(np.log(np.expm1(deaths / exposure)), design),
        "negative binomial": sm.GLM(deaths, design, sm.families.NegativeBinomial(alpha=1 / 50), exposure=exposure),
    }[kind]
    close([values["period_index_1"][0, 1], values["period_index_2"][0, 1]], other.fit().params, 1e-7)


def test_logit_with_poisson_deaths_recovers_its_parameters():
    line = -3 - 0.02 * torch.arange(6) + 0.1 * (torch.arange(11) - 5.0)[:, None].double()
    values = mortorch.fit(models.CBD("logit"), from_log_rates(line.exp().log1p().log()[None])).values
    close(values["period_index_2"], 0.1, 1e-6)


def test_likelihoods_are_scipys():
    data = from_log_rates(torch.full((1, 3, 4), -3.0).double(), exposure=41, seed=1)
    observed, log_rate = Observations.of(data), randn(1, 3, 4) / 5 - 3
    deaths, mean = data.deaths.numpy(), 41 * log_rate.exp().numpy()
    close(Poisson().log_likelihood(log_rate, observed), stats.poisson.logpmf(deaths, mean))
    close(NegativeBinomial(7.0).log_likelihood(log_rate, observed), stats.nbinom.logpmf(deaths, 7, 7 / (7 + mean)))
    observed = observed._replace(exposure=41 - data.deaths / 2)
    close(Binomial().log_likelihood(log_rate, observed), stats.binom.logpmf(deaths, 41, -np.expm1(-mean / 41)))


def test_the_dispersion_is_recovered():
    frailty = torch.from_numpy(np.random.default_rng(0).gamma(200, 1 / 200, (2, 40, 60)))
    data = from_log_rates(-4 + torch.linspace(0, 2, 40)[:, None] - 0.02 * torch.arange(60) + frailty.log(), seed=0)
    assert mortorch.fit(models.CBD(), data, loss=NegativeBinomial()).summary["dispersion"] == pytest.approx(
        200, rel=0.1
    )


def test_a_weight_of_two_counts_a_cell_twice_and_zero_not_at_all(small):
    weights = cell_weights(small, exclude_years=[1990], clip_cohorts=2)
    assert (weights[0] == 0).sum() == 15 + 3 + 3
    weights[:, 4] *= 2
    doubled = small.with_arguments(deaths=small.deaths * weights, exposure=small.exposure * weights)
    close(
        mortorch.fit(models.APC(), small, weights=weights).forecast(3).rate,
        mortorch.fit(models.APC(), doubled).forecast(3).rate,
        1e-7,
    )


def test_smoothing_minimises_the_penalised_loss(small):
    data, weight = small.select(small.populations[2:3]), 1e7
    rough, smooth = (mortorch.fit(models.LeeCarter(smoothing=smoothing), data) for smoothing in (0, weight))
    module = smooth.module
    effect, log_rate = module.effects["age_effect"], module()
    penalty = weight / 2 * (effect / effect.sum()).diff(n=2).square().sum()
    (penalty + (data.exposure * log_rate.exp() - data.deaths * log_rate).sum()).backward()
    assert (
        effect.grad.abs().max()
        < 1e-3 * torch.autograd.grad(weight / 2 * effect.diff(n=2).square().sum(), effect)[0].abs().max()
    )
    assert effect.diff(n=2).norm() < rough.values["age_effect"].diff(n=2).norm() / 5


def test_hunt_villegas_removes_the_cohort_trend_and_one_parameter(small):
    free, held = (
        mortorch.fit(models.RenshawHaberman(hunt_villegas=constrained), small) for constrained in (False, True)
    )
    close((held.values["cohort_effect"] * torch.linspace(-1, 1, 44)).sum(-1), 0, 1e-5)
    assert held.summary["n_parameters"] == free.summary["n_parameters"] - 4


def test_a_model_without_a_period_term_extends_its_trend():
    log_rates = (-4 + randn(5, 1) / 3 - torch.linspace(0.01, 0.03, 5)[:, None] * torch.arange(12))[None]
    fitted = mortorch.fit(models.FactorModel([models.Level(), models.AgeTrend()]), from_log_rates(log_rates[..., :9]))
    close(fitted.forecast(3).rate.log(), log_rates[..., 9:], 1e-6)
    close(fitted.forecast(3).sample(2).log(), log_rates[..., 9:], 1e-6)


def test_known_cohorts_keep_their_effect_in_the_forecast():
    bump = 0.2 * (torch.arange(24) - torch.arange(10)[:, None] == 15)
    log_rates = (-4 + 0.1 * torch.arange(10)[:, None] - 0.02 * torch.arange(24) + bump)[None].double()
    forecast = mortorch.fit(models.APC(), from_log_rates(log_rates[..., :20])).forecast(4)
    close(forecast.rate.log()[0, 4:], log_rates[0, 4:, 20:], 1e-5)


@pytest.mark.parametrize("model", [models.M7(), models.Plat(), models.LiLee()])
def test_analytic_intervals_agree_with_paths(small, model):
    forecast = mortorch.fit(model, small.select(small.populations[:2])).forecast(18)
    close(forecast.sample(10_000).log().std(0) / forecast.log_std, 1, 0.02)


def test_an_age_without_deaths_is_reported(small):
    data = small.with_arguments(deaths=small.deaths * (torch.arange(15) != 3)[:, None])
    with pytest.warns(MortorchWarning, match="age 63.*half a death"):
        fitted = mortorch.fit(models.LeeCarter(), data)
    close((fitted.log_rates.exp() * data.exposure)[:, 3].sum(-1), 0.5, 1e-3)


def test_joint_diagonalisation_finds_a_shared_basis():
    basis = torch.linalg.qr(randn(5, 5)).Q
    spectra = randn(2, 5, seed=1)
    # The sum of the matrices is the identity, so its eigenvectors say nothing.
    matrices = basis @ torch.cat([spectra, 1 - spectra.sum(0, True)]).diag_embed() @ basis.T
    close((joint_diagonalisation(matrices)[1].T @ basis).abs().amax(1), 1)


@pytest.mark.parametrize("pooling", ["equal", "exposure"])
def test_li_lee_is_two_svds(small, pooling):
    def first_component(matrix):
        left, singular, right = np.linalg.svd(matrix)
        return singular[0] * np.outer(left[:, 0], right[0])

    pooled = small.log_rates.mean(0) if pooling == "equal" else (small.deaths.sum(0) / small.exposure.sum(0)).log()
    common = first_component((pooled - pooled.mean(1, True)).numpy())
    level = small.log_rates[1].mean(1, True).numpy()
    expected = level + common + first_component(small.log_rates[1].numpy() - level - common)
    close(mortorch.fit(models.LiLee("svd", pooling), small).log_rates[1], expected)


def test_a_loss_without_derivatives_of_its_own_reaches_the_same_fit(small):
    class OwnPoisson(Loss):
        def __call__(self, log_rate, observed):
            return observed.exposure * log_rate.exp() - observed.deaths * log_rate

    custom, usual = (mortorch.fit(models.LeeCarter(), small, loss=loss) for loss in (OwnPoisson(), Poisson()))
    assert custom.summary["converged"]
    close(custom.in_sample(small)[0], usual.in_sample(small)[0], 1e-5)


def test_the_robust_poisson_fit_shrugs_off_an_outlier():
    truth = torch.linspace(-4, -3, 12, dtype=torch.float64)[None, :, None] - 0.02 * torch.arange(20)
    spoiled = truth.clone()
    spoiled[0, 5, 10] += 1
    data = from_log_rates(spoiled)
    robust, plain = (mortorch.fit(models.CBD(), data, loss=loss) for loss in (RobustPoisson(), Poisson()))
    assert robust.summary["converged"]
    assert (robust.in_sample(data)[0] - truth).abs().max() < 0.01
    assert (plain.in_sample(data)[0] - truth).abs().max() > 0.1


def test_the_robust_poisson_slope_is_that_of_its_loss(small):
    observed = Observations.of(small)
    log_rate = observed.log_rate + randn(*small.grid.shape) / 5
    close(RobustPoisson().derivatives(log_rate, observed)[1], Loss.derivatives(RobustPoisson(), log_rate, observed)[1])


def test_a_robust_fit_of_a_poor_model_converges_and_so_does_its_bootstrap(example):
    data, intervals = example.select(ages=(20, 90)), mortorch.Intervals(bootstrap="semiparametric", replicates=3)
    summary = mortorch.fit(
        models.CBD(), data.select(data.populations[:2]), loss=RobustPoisson(), intervals=intervals
    ).summary
    assert summary["converged"]
    assert summary["bootstrap_failed"] == 0
