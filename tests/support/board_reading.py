"""The table of hyperparameters, as TensorBoard's own backend serves it."""

from google.protobuf import json_format
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import (
    api_pb2,
    backend_context,
    get_experiment,
    list_session_groups,
)


def table_of(folder):
    """By the name of each row, its settings and metrics in the columns that the table has."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    provider = MultiplexerDataProvider(runs, str(folder))
    given = (RequestContext(), backend_context.Context(TBContext(data_provider=provider)), "")
    experiment = get_experiment.Handler(*given, api_pb2.GetExperimentRequest()).run()
    request = api_pb2.ListSessionGroupsRequest(
        allowed_statuses=api_pb2.Status.values(), slice_size=1000
    )
    columns = {column.name for column in experiment.hparam_infos}
    table = {}
    for group in list_session_groups.Handler(*given, request).run().session_groups:
        settings = json_format.MessageToDict(group)["hparams"]
        metrics = {metric.name.tag: metric.value for metric in group.metric_values}
        table[group.name] = {k: v for k, v in settings.items() if k in columns} | metrics
    return table
