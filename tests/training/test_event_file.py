from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

from mortorch.training.event_file import write_hyperparameters, write_scalars


def test_tensorboard_reads_what_lightning_would_have_written(tmp_path):
    settings, scores = {"seed": 3, "model": "lc", "flag": True, "ages": [60, 89]}, {"test/mdape": 0.25}
    write_hyperparameters(tmp_path / "ours", settings, scores)
    write_scalars(tmp_path / "ours", {"train/loss": 1.5}, 7)
    logger = TensorBoardLogger(tmp_path / "theirs", name="", version="", default_hp_metric=False)
    logger.log_hyperparams(settings, scores)
    logger.log_metrics({"train/loss": 1.5}, 7)
    logger.finalize("success")

    def read(name):
        events = EventAccumulator(str(tmp_path / name)).Reload()  # verifies each checksum
        scalars = {
            tag: [(event.step, event.value) for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]
        }
        return scalars, {
            tag: HParamsPluginData.FromString(content) for tag, content in events.PluginTagToContent("hparams").items()
        }

    their_scalars, their_parts = read("theirs")
    del their_parts["_hparams_/experiment"]  # it would fix the columns for all other runs
    assert read("ours") == (their_scalars, their_parts)
    assert read("ours")[0] == {"test/mdape": [(0, 0.25)], "train/loss": [(7, 1.5)]}
