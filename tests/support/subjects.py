"""The catalogue's filters, for the checks of `torchrrkf.testing`."""

from catalogue import BASELINES, NO_SMOOTHER, build, chaotic_data, chaotic_system

from torchrrkf.testing.subject import Subject


class Listed(Subject):
    """It is built as it is, and says whether it smooths, so that no check can pass it by.

    `make(system, **keywords)` gets the inflation among the `settings`; the others are those of
    `chaotic_system`, as is `layout`.
    """

    def __init__(self, name, make=None, system=None, settings=(), data=chaotic_data, **layout):
        self.name, self.settings, self.layout = name, dict(settings), layout
        self.make = make or (lambda system, **keywords: reduced(name, system, **keywords))
        self.own_system, self.observations = system, data
        self.smooths = name not in NO_SMOOTHER + BASELINES
        self.keeps_sizes, self.memory = False, {}

    @property
    def system(self):
        return self.own_system or chaotic_system(self.name, **self.layout)

    def build(self, system=None):
        return self.make(system or self.system)

    own_copy = build

    def varied(self, values):
        values = dict(values)
        inflation = {"inflation": values.pop("inflation")} if "inflation" in values else {}
        return self.make(chaotic_system(self.name, **self.layout, **values), **inflation)


def reduced(name, system=None, inflation=1.05, **options):
    return build(name, system or chaotic_system(name), rank=3, inflation=inflation, **options)
