"""A user's model of a small basin, its readings, and a dense Kalman filter of both."""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from torchrrkf.cli.assimilate import main

Y, X, STEPS = np.array([0.0, 1, 3]), np.arange(4.0), 12
START, STEP = pd.Timestamp("2024-05-01"), pd.Timedelta("6h")
MODEL = """
import torch

def advance(fields):
    h, u = fields.unbind(-3)
    return torch.stack([0.9 * h.roll(1, -1) + 0.2 * u, 0.8 * u - 0.1 * h], -3)

def explode(fields):
    return 1e60 * fields**3
"""
CONFIG = """
version: 1
clock: {start: 2024-05-01, step: 6h}
system:
  dynamics: {function: basin.advance}
  process_noise: {std: {h: 0.3, u: 0.1}, length: 0}
  prior: {file: start.nc, std: [1.0, 0.5], length: 0}
filter: {class_path: EKF}
"""
GENERATOR = np.random.default_rng(0)
FIRST = xr.Dataset(
    {name: (("y", "x"), GENERATOR.normal(size=(3, 4)), {"units": "m"}) for name in "hu"},
    {"y": Y, "x": X},
)
HOURS = np.sort(GENERATOR.uniform(0, 6 * STEPS - 4, 60))
READINGS = pd.DataFrame(
    {
        "time": (START + pd.to_timedelta(HOURS, "h")).round("s"),
        "x": GENERATOR.uniform(0, 3, 60),
        "y": GENERATOR.uniform(0, 3, 60),
        "variable": GENERATOR.choice(["h", "u"], 60),
        "value": 0.5 * GENERATOR.normal(size=60),
        "error": GENERATOR.uniform(0.3, 0.6, 60),
    }
)[(HOURS < 20) | (HOURS > 34)].reset_index(drop=True)


def enter(tmp_path, monkeypatch):
    """The model lies in one folder, and the user works in another."""
    (tmp_path / "model").mkdir()
    (tmp_path / "model/basin.py").write_text(MODEL)
    (tmp_path / "model/basin.yaml").write_text(CONFIG)
    FIRST.to_netcdf(tmp_path / "model/start.nc")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "basin", raising=False)


def run(table=READINGS, options="", out="out.nc"):
    table.to_csv("readings.csv", index=False)
    main(f"readings.csv --config model/basin.yaml --no-plot --out {out} {options}".split())
    return xr.load_dataset(out) if out.endswith(".nc") else pd.read_csv(out)


def states(dataset, suffix=""):
    fields = np.stack([dataset[name + suffix] for name in "hu"], 1)
    return fields.reshape(len(fields), -1)


def sensor(row):
    unit = np.eye(24).reshape(2, 3, 4, 24)["hu".index(row.variable)]
    return RegularGridInterpolator((Y, X), unit)([row.y, row.x])[0]


def kalman(table, steps=STEPS, smooth=False):
    """Means and variances (steps, 24), and each reading's innovation."""
    shift, eye = np.kron(np.eye(3), np.roll(np.eye(4), 1, 0)), np.eye(12)
    model = np.block([[0.9 * shift, 0.2 * eye], [-0.1 * eye, 0.8 * eye]])
    noise = np.diag(np.repeat([0.09, 0.01], 12))
    mean, cov = FIRST.to_dataarray().to_numpy().ravel(), np.diag(np.repeat([1, 0.25], 12))
    means, covs, innovations = [], [], {}
    for step in range(steps):
        if step:
            mean, cov = model @ mean, model @ cov @ model.T + noise
        rows = list(table[((table["time"] - START) / STEP).round() == step].itertuples())
        innovations |= {row.Index: row.value - sensor(row) @ mean for row in rows}
        for row in rows:
            gain = cov @ sensor(row) / (sensor(row) @ cov @ sensor(row) + row.error**2)
            mean = mean + gain * (row.value - sensor(row) @ mean)
            cov = cov - np.outer(gain, sensor(row) @ cov)
        means.append(mean)
        covs.append(cov)
    for step in reversed(range(steps - 1)) if smooth else ():
        ahead = model @ covs[step] @ model.T + noise
        gain = covs[step] @ model.T @ np.linalg.inv(ahead)
        means[step] = means[step] + gain @ (means[step + 1] - model @ means[step])
        covs[step] = covs[step] + gain @ (covs[step + 1] - ahead) @ gain.T
    return np.array(means), np.array([np.diag(cov) for cov in covs]), pd.Series(innovations)
