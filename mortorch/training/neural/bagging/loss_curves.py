"""Each member's losses by epoch, and what follows from them: its best epoch, and when it stops."""

import torch
from torch import Tensor, nn


class Curves(nn.Module):
    """`train_loss` and `validation_loss` are [member, epoch], and NaN in the epochs that a member did not run."""

    train_loss: Tensor
    validation_loss: Tensor

    def __init__(self, members: int, epochs: int, patience: int | None, validates: bool) -> None:
        super().__init__()
        self.patience, self.validates = patience, validates
        for name in ("train_loss", "validation_loss"):
            self.register_buffer(name, torch.full((members, epochs), torch.nan, device="cpu"))

    @property
    def watched(self) -> Tensor:
        return self.validation_loss if self.validates else self.train_loss

    @property
    def epochs_run(self) -> int:
        return int(self.train_loss.isfinite().any(0).sum())

    def stopped(self, epoch: int) -> Tensor:
        """The members that do not run this epoch, because the `patience` ones before it brought no gain."""
        if not self.patience or epoch <= self.patience:
            return torch.zeros_like(self.watched[:, 0], dtype=torch.bool)
        before, since = self.watched[:, : epoch - self.patience], self.watched[:, epoch - self.patience : epoch]
        return ~(since.amin(1) < before.amin(1))

    def worth_keeping(self, epoch: int) -> Tensor:
        """The members whose weights after this epoch are their result so far: their best, or else their last."""
        if not self.validates:
            return ~self.stopped(epoch)
        return self.validation_loss[:, : epoch + 1].nan_to_num(torch.inf).argmin(1) == epoch

    def means(self, epoch: int) -> dict[str, Tensor]:
        """Over the members. One that has stopped counts with the loss of the weights that it keeps."""
        last = self.train_loss[:, : epoch + 1].isfinite().sum(1, keepdim=True) - 1
        means = {"train/loss": self.train_loss.gather(1, last).mean()}
        if self.validates and not self.validation_loss[:, epoch].isnan().all():
            best = self.validation_loss[:, : epoch + 1].nan_to_num(torch.inf).amin(1)
            means["val/loss"] = torch.where(self.stopped(epoch), best, self.validation_loss[:, epoch]).mean()
        return means
