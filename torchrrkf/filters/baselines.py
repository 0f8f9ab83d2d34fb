"""What a filter has to beat. Neither carries a covariance, so both report a variance of zero."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.substitution import Substitution
from torchrrkf.steps.propagation.base import MeanOnly
from torchrrkf.systems.system import System


class FreeRun(Filter):
    """The model run from the prior's mean, without noise and without data.

    It is what a filter has to beat. It carries no covariance, so it reports a variance of zero, and
    its likelihood is that of R alone.

    Args:
        system: What is estimated: a `System`.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system, propagation=MeanOnly())


class DirectSubstitution(Filter):
    """Replaces what is observed by the observation, and leaves the rest of the state.

    That is the smallest change which reproduces the data: the baseline of Farrell and Ioannou
    (2001). It carries no covariance, so it reports a variance of zero.

    Args:
        system: A `System` whose observation is `Linear` or `Select`.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system, propagation=MeanOnly(), analysis=Substitution())
