"""The settings that take effect when a model is trained as a module, in a loop that is not ours."""

from dataclasses import dataclass, replace

from mortorch.models.declaration import GRADIENT_METHOD, Condition, Declaration, Declaring, uses
from mortorch.training.options import Options, Trainer

_OF_THE_LOOP = (
    "max_epochs",
    "early_stopping",
    "logger",
    "callbacks",
    "log_dir",
    "log_every_n_steps",
    "resume_dir",
    "save_every",
    "deterministic",
)
_OF_THE_SOLVER = ("max_iterations", "tolerance", "accelerator", "devices", "num_nodes")
_NEUTRAL = {
    "trainer.optimizer": None,
    "trainer.deterministic": False,
    "ensemble.size": 1,
    "ensemble.bootstrap": None,
    "intervals.out_of_bag": False,
    "validation": None,
}
_NO_LOOP = "a module does not run its own loop; set that in yours"
_ONE_MEMBER = "a module is one member and sees all windows; mortorch.fit trains an ensemble"
_NO_NEWTON = "a module is trained by a torch optimiser such as adam"
_NO_YEARS_HELD_OUT = (
    "its module fits an index to every year of its data; give the earlier years as data, and the later as validation"
)
_COUNTS_DEATHS = Condition(
    lambda given: given["loss"] is not None and given["loss"].needs_exposure, "its loss does not count deaths"
)


@dataclass(frozen=True)
class AsModule:
    """A model or a predictor that is to become a module under these options."""

    model: Declaring
    options: Options

    def declaration(self) -> Declaration:
        """The model's declaration, with any loss and optimiser, and without what belongs to a loop or an ensemble."""
        declared = self.model.declaration()
        declared = declared.using(GRADIENT_METHOD | uses("weights" if declared.family == "network" else "loss weights"))
        if declared.family == "network":
            declared = declared.using(uses("ensemble.size"))
        elif declared.family == "factor" and "shrink" not in (declared.settings or {}):
            declared = declared.using(uses("shrink", _COUNTS_DEATHS))
        return replace(declared, withheld={**declared.withheld, **self._withheld(declared.family)})

    def usable_options(self) -> Options:
        """The options without those over which a module would stumble."""
        withheld = self._withheld(self.model.declaration().family)
        return self.options.with_settings({name: value for name, value in _NEUTRAL.items() if name in withheld})

    def _withheld(self, family: str) -> dict[str, str]:
        options = self.options
        reasons = {f"trainer.{name}": _NO_LOOP for name in _OF_THE_LOOP}
        if options.trainer.optimizer == "newton":
            reasons["trainer.optimizer"] = _NO_NEWTON
        if family == "factor":  # a procedure or a hybrid makes fits of its own before it is a module
            reasons |= {"trainer.accelerator": _NO_LOOP, "trainer.devices": _NO_LOOP}
            if not options.intervals.bootstrap:
                reasons["trainer.max_iterations"] = _NO_NEWTON
        if family == "network":
            reasons |= {"ensemble.chunk": _ONE_MEMBER, "intervals.out_of_bag": _ONE_MEMBER}
            if options.ensemble.size not in (None, 1):
                reasons["ensemble.size"] = _ONE_MEMBER
            if options.ensemble.bootstrap:
                reasons["ensemble.bootstrap"] = _ONE_MEMBER
        elif isinstance(options.validation, int):
            reasons["validation"] = _NO_YEARS_HELD_OUT
        return reasons


def for_the_solver(options: Options) -> Options:
    """The options of a fit that prepares a module. The optimiser and the validation years are the module's."""
    kept = {name: getattr(options.trainer, name) for name in _OF_THE_SOLVER}
    return replace(options, trainer=Trainer(progress=False, **kept), validation=None)
