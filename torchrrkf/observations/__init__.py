"""One record of observations, its quality control, and operators from model columns to H(x)."""
