"""A model as an initialised module, for a loop of one's own or a `lightning.Trainer`."""

from typing import Any

import lightning
from torch import Tensor, nn
from torch.optim import Optimizer

from mortorch._utils.arguments import checked
from mortorch.errors import MortorchError
from mortorch.training.fitted import Fitted
from mortorch.training.optimisation import make_optimizer, make_schedule
from mortorch.training.options import Options


class TrainableModule(lightning.LightningModule):
    """What `mortorch.to_module` returns. `model` is the inner nn.Module, and `loss` what to minimise.

    Args:
        options: The loss, the optimiser and the other settings of the fit.
    """

    model: nn.Module
    default_learning_rate: float
    default_weight_decay: float = 0.0
    provenance: dict[str, Any] | None = None

    @checked()
    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options

    def loss(self, batch: Any = None) -> Tensor:
        """The scalar training loss.

        Args:
            batch: A batch from `train_dataloader`.
        """
        raise NotImplementedError

    def predictor(self) -> Fitted:
        """A fitted model with a copy of the present parameters."""
        raise NotImplementedError

    def training_step(self, batch: Any, _: int) -> Tensor:
        return self._logged("train/loss", self.loss(batch))

    def validation_step(self, batch: Any, _: int) -> Tensor:
        return self._logged("val/loss", self.loss(batch))

    def configure_optimizers(self) -> Any:
        """Those of `options.trainer`, under Lightning's automatic optimisation."""
        settings = self.options.trainer
        trained = [values for values in self.parameters() if values.requires_grad]
        optimizer = make_optimizer(settings, trained, self.default_learning_rate, self.default_weight_decay)
        if settings.schedule in (None, "constant"):
            return optimizer
        steps, epochs = self.trainer.estimated_stepping_batches, self.trainer.max_epochs
        if not epochs or epochs < 0:
            raise MortorchError("trainer.schedule needs the length of training; set max_epochs of lightning.Trainer")
        schedule = make_schedule(settings, optimizer, epochs, -(-int(steps) // epochs))
        assert schedule is not None
        watched = "val/loss" if self.options.validation is not None else "train/loss"
        config = {"scheduler": schedule.scheduler, "interval": schedule.interval, "monitor": watched}
        return {"optimizer": optimizer, "lr_scheduler": config}

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        settings = self.options.trainer
        if gradient_clip_val is None and settings.gradient_clip_val:
            gradient_clip_val, gradient_clip_algorithm = settings.gradient_clip_val, settings.gradient_clip_algorithm
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _logged(self, name: str, loss: Tensor) -> Tensor:
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=1)
        return loss
