"""Analyses that fit a model's run over the last few steps to the newest observation."""
