"""Members that train side by side."""

import torch
from torch import Tensor, nn

from mortorch._utils.randomness import stream
from mortorch.models.neural.network import Network
from mortorch.models.neural.parts.layers import RandomLayer
from mortorch.training.losses import Loss
from mortorch.training.neural.bagging.plan import Plan, Supervised

_RESEED_EVERY = 64  # batches; a dropout layer draws the masks of so many at once
_NO_WEIGHT = 1e-12


class Chunk(nn.Module):
    """`members` are their numbers, and `rows` their places in the ensemble."""

    def __init__(self, network: Network, plan: Plan, start: int) -> None:
        super().__init__()
        self.plan, self.members = plan, plan.members[start : start + plan.chunk]
        self.rows = slice(start, start + len(self.members))
        self.network = network.spawn([stream(plan.seed, "weights", member) for member in self.members]).train()
        if network.has_members:  # training continues from these members
            self.network.stack.load_state_dict(network.members(self.rows.start, self.rows.stop))
        self.kept: dict[str, Tensor] = {}
        self.find_trained()

    def find_trained(self) -> None:
        """Lists the parameters that learn. A move to some kinds of device replaces them by new ones."""
        self.trained = [values for values in self.network.parameters() if values.requires_grad]

    def begin_batch(self, examples: Supervised, epoch: int, batch: int) -> None:
        """Shuffles at the start of an epoch, and renews the random layers' noise. Only this copies from the host."""
        plan, device = self.plan, examples.inputs[0].device
        if batch == 0:
            orders = [plan.order(member, epoch, examples.size).int() for member in self.members]
            self.order = torch.stack(orders).to(device)
        if batch % _RESEED_EVERY == 0:
            for index, layer in enumerate(self.modules()):
                if isinstance(layer, RandomLayer):
                    layer.reseed([stream(plan.seed, member, epoch, batch, index) for member in self.members])
                    layer.draw_ahead(device)

    def rehearse(self, examples: Supervised, loss: Loss) -> None:
        """Runs a batch without learning from it. So constants reach the device, and layers learn their sizes."""
        rows = torch.arange(min(self.plan.batch_size, examples.size), device=examples.inputs[0].device)
        with torch.no_grad():
            self.network.eval()
            self._summed(examples, rows.expand(len(self.members), -1), loss)
            self.network.train()

    def batch_losses(self, examples: Supervised, batch: int, loss: Loss) -> Tensor:
        """Each member's mean loss on its own batch."""
        size = self.plan.batch_size
        total, weight = self._summed(examples, self.order[:, batch * size : (batch + 1) * size], loss)
        return total / weight.clamp(min=_NO_WEIGHT)

    def mean_losses(self, examples: Supervised, loss: Loss) -> Tensor:
        """Each member's mean loss on all of these examples."""
        batches = torch.arange(examples.size, device=examples.inputs[0].device).split(self.plan.batch_size)
        parts = [self._summed(examples, rows.expand(len(self.members), -1), loss) for rows in batches]
        total, weight = (torch.stack(by_batch).sum(0) for by_batch in zip(*parts, strict=True))
        return total / weight.clamp(min=_NO_WEIGHT)

    def _summed(self, examples: Supervised, rows: Tensor, loss: Loss) -> tuple[Tensor, Tensor]:
        rows = rows.contiguous()
        targets = examples.targets_in(rows)
        cells = self.network.losses_in_rows(examples.inputs, rows, targets, loss)
        return (cells * targets.weight).sum((1, 2)), targets.weight.sum((1, 2))

    def clip_gradients(self, limit: float, algorithm: str) -> None:
        """As torch's clip_grad_norm_ or clip_grad_value_ would for each member alone."""
        gradients = [values.grad for values in self.trained if values.grad is not None]
        if algorithm == "value":
            for gradient in gradients:
                gradient.clamp_(-limit, limit)
        elif gradients:
            norms = torch.stack([values.reshape(len(values), -1).norm(dim=1) for values in gradients]).norm(dim=0)
            factor = (limit / (norms + 1e-6)).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(factor.view(-1, *[1] * (gradient.dim() - 1)))

    def keep(self, chosen: Tensor) -> None:
        """Remembers the present weights of the marked members."""
        for name, values in self.network.stack.state_dict().items():
            kept = self.kept[name] = self.kept[name].to(values.device) if name in self.kept else values.clone()
            kept[chosen] = values[chosen]

    def revert(self, chosen: Tensor) -> None:
        """Gives the marked members the weights that were kept."""
        state = self.network.stack.state_dict()
        for name, kept in self.kept.items():
            state[name][chosen] = kept.to(chosen.device)[chosen]
