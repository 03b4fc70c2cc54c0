"""Users' modules with draws, attention and recurrent layers train stacked."""

import warnings

import lightning
import pytest
import torch
from scipy import stats
from torch import distributions, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import mortorch
from mortorch import Ensemble, Intervals, Trainer, models
from mortorch._utils.randomness import derive_seed, stream
from mortorch.models.neural.wrappers.member_draws import MemberDraws
from mortorch.models.neural.wrappers.member_stack import MemberStack, seeded
from tests.helpers import close, randn
from tests.second_device import DEVICE, SecondDevice, watch_optimiser_steps

CPU = torch.device("cpu")


class Calling(nn.Module):
    def __init__(self, call, layer=None):
        super().__init__()
        self.call, self.layer = call, layer or nn.Linear(4, 4)

    def forward(self, values):
        return flat(self.call(self.layer, values))


def flat(output):
    if isinstance(output, torch.Tensor):
        return output.flatten()
    return torch.cat([flat(part) for part in output if part is not None])


def stack_of(call, make=lambda: None, members=range(3)):
    with seeded(stream("weights"), CPU):
        modules = [Calling(call, make()).double() for _ in members]
    stack = MemberStack(modules).train()
    stack.reseed([stream("draws", member) for member in members])
    return stack, modules


def plain(layer, values):
    return layer(values)


def attending(**options):
    return lambda layer, values: layer(values, values, values, **options)


def dot_product(**options):
    return lambda layer, values: functional.scaled_dot_product_attention(layer(values), values, values**2, **options)


LATER = torch.ones(5, 5, dtype=torch.bool).triu(1)
PADDING = torch.arange(5) > torch.tensor([[4], [2]])
LAYERS = {
    "linear": (plain, lambda: nn.Linear(4, 3, bias=False)),
    "wide linear": (lambda layer, values: layer(values.flatten(1)), lambda: nn.Linear(20, 3)),
    "long dot product": (lambda layer, values: dot_product()(layer, values.repeat(1, 4, 1)), lambda: None),
    "gru": (plain, lambda: nn.GRU(4, 3, 2, batch_first=True, bidirectional=True)),
    "gru from a state": (lambda layer, values: layer(values, values[:1]), lambda: nn.GRU(4, 4, bias=False)),
    "lstm": (plain, lambda: nn.LSTM(4, 3, 2, bidirectional=True)),
    "lstm with projection": (plain, lambda: nn.LSTM(4, 3, 2, proj_size=2, batch_first=True)),
    "unbatched rnn": (lambda layer, values: layer(values[0]), lambda: nn.RNN(4, 3, 2)),
    "relu rnn": (plain, lambda: nn.RNN(4, 3, nonlinearity="relu")),
    "gru cell": (lambda layer, values: layer(values[0], values[1]), lambda: nn.GRUCell(4, 4)),
    "lstm cell": (lambda layer, values: layer(values[0], layer(values[1])), lambda: nn.LSTMCell(4, 3)),
    "rnn cell": (lambda layer, values: layer(values[0]), lambda: nn.RNNCell(4, 3, bias=False)),
    "attention": (attending(), lambda: nn.MultiheadAttention(4, 2)),
    "masked attention": (
        attending(attn_mask=LATER, key_padding_mask=PADDING, average_attn_weights=False),
        lambda: nn.MultiheadAttention(4, 2, batch_first=True, bias=False),
    ),
    "mask for each head": (
        attending(attn_mask=randn(4, 5, 5)),
        lambda: nn.MultiheadAttention(4, 2, batch_first=True),
    ),
    "unbatched cross attention": (
        lambda layer, values: layer(values[0, :2], values[1, :, :3], values[1, :, :2], key_padding_mask=PADDING[1]),
        lambda: nn.MultiheadAttention(4, 2, kdim=3, vdim=2),
    ),
    "extra keys": (attending(), lambda: nn.MultiheadAttention(4, 2, add_zero_attn=True)),
    "encoder": (
        lambda layer, values: layer(values, LATER, is_causal=True),
        lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True),
    ),
    "dot product": (dot_product(), lambda: None),
    "causal dot product": (dot_product(is_causal=True, scale=0.3), lambda: None),
    "dot product with a barred row": (dot_product(attn_mask=LATER), lambda: None),
}


@pytest.mark.parametrize("name", LAYERS)
def test_stacked_layers_have_the_values_and_gradients_of_torchs(name):
    (stack, modules), inputs = stack_of(*LAYERS[name]), randn(3, 2, 5, 4).requires_grad_()
    found = stack(inputs)
    expected = torch.stack([module(given) for module, given in zip(modules, inputs, strict=True)])
    assert stack.obstacle is None
    close(found, expected, 1e-10)
    weights = randn(*found.shape, seed=1)
    of_inputs, *of_stack = torch.autograd.grad(found, [inputs, *stack.parameters()], weights)
    expected.backward(weights)
    close(of_inputs, inputs.grad, 1e-10)
    for gradient, *parameters in zip(of_stack, *(module.parameters() for module in modules), strict=True):
        close(gradient, torch.stack([values.grad for values in parameters]), 1e-10)


DRAWS = {
    "rand": lambda ones: torch.rand(len(ones)),
    "randn": lambda ones: torch.randn(size=ones.shape, dtype=ones.dtype),
    "rand_like": torch.rand_like,
    "randn_like": torch.randn_like,
    "randint": lambda ones: torch.randint(2, 7, ones.shape),
    "randperm": lambda ones: torch.randperm(len(ones)) - torch.arange(len(ones)),
    "bernoulli": lambda ones: torch.bernoulli(0.2 * ones),
    "bernoulli_": lambda ones: torch.empty_like(ones).bernoulli_(0.7),
    "normal": lambda ones: torch.normal(ones, 3.0),
    "normal of a size": lambda ones: torch.normal(2.0, 3.0, ones.shape),
    "rsample": lambda ones: distributions.Normal(ones, 2 * ones).rsample(),
    "laplace": lambda ones: distributions.Laplace(ones, 2 * ones).rsample(),
    "exponential": lambda ones: distributions.Exponential(2 * ones).rsample(),
    "dropout": lambda ones: functional.dropout(ones, 0.3),
    "dropout in place": lambda ones: functional.dropout(ones.clone(), 0.3, inplace=True),
    "channels": lambda ones: functional.dropout1d(ones.view(-1, 2, 1).expand(-1, 2, 3), 0.3).sum(-1),
    "attention": lambda ones: functional.scaled_dot_product_attention(*[ones.view(-1, 4, 1)] * 3, dropout_p=0.4),
}


@pytest.mark.parametrize("name", DRAWS)
def test_draws_are_distributed_as_torchs_and_ignore_the_chunk(name):
    def drawn(members):
        stack = stack_of(lambda _, ones: DRAWS[name](ones), members=members)[0]
        steps = torch.stack([stack(torch.ones(len(members), 8000).double()) for _ in range(2)], 1)
        assert stack.obstacle is None
        return steps

    found = drawn([0, 1, 2])
    with seeded(stream("reference"), CPU):
        expected = DRAWS[name](torch.ones(8000).double()).flatten()
    assert found.dtype == expected.dtype
    samples = (values.double().round(decimals=5) for values in (found[1, 1], expected))
    assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-3
    assert torch.equal(drawn([2])[0], found[2])
    if name != "randperm":  # its rows share the subtracted positions
        assert (torch.corrcoef(found.flatten(0, 1).double()) - torch.eye(6)).abs().max() < 0.05


def test_draws_are_independent_between_members_calls_and_entries():
    draws = MemberDraws([derive_seed(member) for member in range(4)], CPU)
    values = torch.stack([draws.normal([1024]) for _ in range(300)]).flatten(0, 1).double()
    assert stats.kstest(values.flatten()[::7], "norm").pvalue > 1e-3
    for series in (values, values.T, values**2, values.T**2):
        pairs = torch.corrcoef(series)[tuple(torch.triu_indices(len(series), len(series), 1))]
        scores = pairs * series.shape[1] ** 0.5
        assert abs(scores.mean()) < 0.01
        assert abs(scores.std() - 1) < 0.01
        assert scores.abs().max() < 7.5  # the largest of 700,000, with the skew of squares


@pytest.mark.parametrize(
    ("call", "make"),
    [(plain, lambda: nn.GRU(4, 3, 2, dropout=0.5)), (attending(), lambda: nn.MultiheadAttention(4, 2, 0.5))],
)
def test_dropout_within_layers_acts_in_training_only(call, make):
    stack, inputs = stack_of(call, make)[0], randn(3, 2, 5, 4)
    assert not torch.equal(stack(inputs), stack(inputs))
    assert stack.obstacle is None
    assert torch.equal(stack.eval()(inputs), stack(inputs))


@pytest.mark.parametrize(
    "call",
    [
        lambda layer, values: layer(values) + torch.zeros(4).normal_(),
        lambda layer, values: checkpoint(lambda given: functional.dropout(layer(given)), values, use_reentrant=False),
    ],
    ids=["filling a shared tensor", "checkpoint"],
)
def test_what_cannot_be_stacked_still_trains(call):
    stack = stack_of(call)[0]
    stack(randn(3, 4)).sum().backward()
    assert "test_stacked_operations.py" in stack.obstacle
    assert all(values.grad.any() for values in stack.parameters())


class Body(nn.Module):
    def __init__(self, layout, kind):
        super().__init__()
        self.kind, self.first, self.last = kind, nn.Linear(len(layout.ages), 4), nn.Linear(4, len(layout.ages))
        self.middle = {
            "dropout": lambda: nn.Dropout(0.2),
            "gru": lambda: nn.GRU(4, 4, batch_first=True),
            "transformer": lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
        }.get(kind, nn.Tanh)()

    def forward(self, batch):
        last = batch.log_rates[..., -1:]
        states = self.middle(self.first((batch.log_rates - last).mT).flatten(0, -3))
        state = (states[0] if self.kind == "gru" else states).mean(1)
        if self.kind == "poisson":
            state = state + torch.poisson(torch.ones_like(state))
        return last + self.last(state).view_as(last)


def fit(model, data, ensemble, **settings):
    trainer = Trainer(**{"max_epochs": 1, "batch_size": 64, "optimizer": "sgd"} | settings)
    return mortorch.fit(model, data, ensemble=ensemble, trainer=trainer, intervals=Intervals(noise=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrapper", "kind"),
    [*((models.Neural, kind) for kind in ("dense", "dropout", "gru", "transformer")), (models.Panel, "dropout")],
)
def test_a_step_launches_as_much_for_64_members_as_for_4(small, wrapper, kind):
    def steps_of(size):
        with SecondDevice() as device, watch_optimiser_steps(device) as steps:
            model = wrapper(Body, window=3, kind=kind)
            fit(model, small.to(DEVICE), Ensemble(size, chunk=size), accelerator="meta", optimizer="adam")
        return steps

    few = steps_of(4)
    assert few
    assert few == steps_of(64)
    assert not [step for step in few if step.copies or step.synchronisations]


@pytest.mark.parametrize("kind", ["transformer", "poisson"])
def test_the_chunk_changes_nothing_and_a_fallback_is_told_once(small, kind):
    with warnings.catch_warnings(record=True, action="always") as caught:
        apart = fit(models.Neural(Body, kind=kind), small, Ensemble(3, chunk=2), max_epochs=2)
    together = fit(models.Neural(Body, kind=kind), small, Ensemble(3, chunk=3), max_epochs=2)
    close(apart.losses, together.losses, 1e-5)
    told = [str(warning.message) for warning in caught if "one at a time" in str(warning.message)]
    assert len(told) == ("one_at_a_time" in apart.summary) == (kind == "poisson")
    assert all("torch.poisson" in message and apart.summary["one_at_a_time"] in message for message in told)


def test_a_resumed_run_draws_what_the_whole_one_does(small, tmp_path):
    class Crashing(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            epochs.append(trainer.current_epoch)
            if epochs == [0, 1]:
                raise RuntimeError("killed")

    model, epochs = models.Neural(Body, kind="dropout"), []
    settings = {"max_epochs": 2, "callbacks": [Crashing()], "resume_dir": str(tmp_path), "save_every": 0}
    with pytest.raises(RuntimeError, match="killed"):
        fit(model, small, Ensemble(2, chunk=2), **settings)
    resumed = fit(model, small, Ensemble(2, chunk=1), **settings)
    assert epochs == [0, 1, 1]
    close(resumed.losses, fit(model, small, Ensemble(2), max_epochs=2).losses, 1e-6)


@pytest.mark.parametrize("kind", ["gru", "transformer"])
def test_mixed_precision_stays_stacked(small, kind):
    fitted = fit(models.Neural(Body, kind=kind), small, Ensemble(2), precision="bf16-mixed")
    assert "one_at_a_time" not in fitted.summary
