"""The local analysis (Hunt, Kostelich and Szunyogh 2007).

`core.py` analyses any places, by `fused.py` or by `plain.py`. A filter drives it from `step.py`,
and a single analysis of a large grid from `streamed.py`.
"""

from torchrrkf.steps.analysis.local.step import Local

__all__ = ["Local"]
