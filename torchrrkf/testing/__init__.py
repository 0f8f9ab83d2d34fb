"""The checks that every filter of this package passes, to run on a filter of your own."""

from torchrrkf.testing.running import CHECKS, check_filter

__all__ = ["CHECKS", "check_filter"]
