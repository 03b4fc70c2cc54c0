import lightning
import pytest
import torch

import mortorch
from mortorch import Ensemble, MortorchError, Trainer
from mortorch._utils.randomness import stream
from mortorch.models import CNN
from mortorch.training.neural.bagging.plan import bootstrap_sample


def weights(data, ensemble, seed=0, **trainer):
    settings = Trainer(**{"max_epochs": 4, "batch_size": 16, "progress": False} | trainer)
    network = mortorch.fit(CNN(), data, ensemble=ensemble, trainer=settings, seed=seed).network
    return torch.cat([values.detach().flatten(1) for values in network.parameters()], 1)


def test_a_member_does_not_depend_on_its_company(small):
    together = weights(small, Ensemble(5))
    assert torch.equal(weights(small, Ensemble(5, chunk=2))[:4], together[:4])
    assert torch.equal(weights(small, Ensemble(2, first_member=3)), together[3:])
    # A lone member's matrix products may take another route, and round differently.
    torch.testing.assert_close(weights(small, Ensemble(1, first_member=4)), together[4:])
    assert len(together.unique(dim=0)) == 5
    assert not torch.equal(weights(small, Ensemble(5), seed=1), together)


def test_training_is_plain_adam_on_a_bootstrap_sample(small):
    model = CNN(fused=False)
    model.facts = model.study(small)
    (windows,), cells, _ = model.examples(small)
    targets, member = small.log_rates.flatten()[cells].float(), model.spawn([stream(0, "weights", 1)])
    optimizer = torch.optim.Adam(member.parameters())
    sample = bootstrap_sample(0, 1, 80)
    assert 40 < len(sample.unique()) < 60
    for epoch in range(2):
        for rows in sample[torch.randperm(80, generator=stream(0, "order", 1, epoch))].split(16):
            optimizer.zero_grad()
            (member(windows[rows][None]) - targets[rows]).abs().mean().backward()
            optimizer.step()
    expected = torch.cat([values.detach().flatten() for values in member.parameters()])
    torch.testing.assert_close(weights(small, Ensemble(2), max_epochs=2)[1], expected, rtol=0, atol=2e-5)


class Kill(lightning.Callback):
    def __init__(self, after):
        self.after, self.steps = after, 0

    def on_train_batch_end(self, *_):
        self.steps += 1
        if self.steps == self.after:
            raise RuntimeError("killed")


def test_a_killed_run_resumes_to_the_same_result(small, tmp_path):
    ensemble, resume = Ensemble(4, chunk=2), {"resume_dir": str(tmp_path), "save_every": 0, "schedule": "one_cycle"}
    with pytest.raises(RuntimeError, match="killed"):
        weights(small, ensemble, callbacks=[Kill(11)], **resume)
    counter = Kill(None)
    resumed = weights(small, ensemble, callbacks=[counter], **resume)
    assert counter.steps == 10  # two of four epochs, of five batches
    assert torch.equal(resumed, weights(small, ensemble, schedule="one_cycle"))
    assert not torch.equal(weights(small, ensemble, seed=1, **resume), resumed)


def test_divergence_is_an_error(small):
    with pytest.raises(MortorchError, match="diverged"):
        weights(small, Ensemble(2), learning_rate=1e30)
