import json

import pytest
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups

SMALL = "data.countries=[simulated_A] data.ages=[60,74] data.train_years=[1995,2009] intervals.paths=50 report=false"


def test_tensorboards_table_has_the_columns_of_all_runs(command, tmp_path):
    command(f"{SMALL} model=lc data.test_years=[2010,2012] output_dir=runs/lc")
    network = "model=cnn model.architecture=cp model.kernel=plain ensemble.size=2 trainer.max_epochs=1"
    command(f"{SMALL} {network} intervals.noise=false data.validation_years=[2008,2009] output_dir=runs/cnn")
    events = EventMultiplexer().AddRunsFromDirectory(str(tmp_path / "runs")).Reload()
    backend = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(events, str(tmp_path))))

    table = get_experiment.Handler(RequestContext(), backend, "", api_pb2.GetExperimentRequest()).run()
    assert {"model.order", "model.filters"} <= {column.name for column in table.hparam_infos}
    assert {"test/mdape", "validation/mdape"} <= {column.name.tag for column in table.metric_infos}

    request = api_pb2.ListSessionGroupsRequest(slice_size=10, allowed_statuses=[api_pb2.STATUS_SUCCESS])
    rows = list_session_groups.Handler(RequestContext(), backend, "", request).run().session_groups
    by_model = {row.hparams["model"].string_value: row for row in rows}
    assert len(rows) == 2
    assert by_model["cnn"].hparams["model.filters"].number_value == 10
    for model, part in (("lc", "test"), ("cnn", "validation")):
        scores = {score.name.tag: score.value for score in by_model[model].metric_values}
        stored = json.loads((tmp_path / "runs" / model / "metrics.json").read_text())
        assert scores[f"{part}/mdape"] == pytest.approx(stored[part]["mdape"])
