"""Analyses of real observations, with a model learned from a history."""

from torchrrkf.experiments.assimilation.analysis import Analysis
from torchrrkf.experiments.assimilation.run import assimilate
from torchrrkf.experiments.assimilation.settings import Settings

__all__ = ["Analysis", "Settings", "assimilate"]
