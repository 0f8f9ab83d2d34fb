"""Small systems and quiet trainers for the training tests."""

import lightning.pytorch as lightning
import torch

import torchrrkf as rk


def walk(process=0.5, noise=1.0, dynamics=None):
    prior = rk.Gaussian(torch.zeros(2, dtype=torch.float64), 1.0)
    dynamics = dynamics or rk.Linear([[0.9, 0.2], [0.0, 0.8]])
    return rk.System(dynamics, rk.Select([0, 1]), process, noise, prior)


def ring(size=8, unit=1.0):
    model = rk.models.Lorenz96(size)
    prior = rk.Gaussian(unit * torch.linspace(-2, 6, size, dtype=torch.float64), unit**2)
    dynamics = model if unit == 1 else lambda x: unit * model(x / unit)
    return rk.System(dynamics, rk.Select(range(0, size, 2)), None, unit**2, prior)


def gappy_readings():
    y = rk.simulate(ring(), 4, 2).observations
    y[0, 1], y[1, 2, 0] = torch.nan, torch.nan
    return y


def assert_gradient_equals_differences(loss, module):
    """Along a random direction in each parameter."""
    loss().backward()
    generator = torch.Generator().manual_seed(0)
    for parameter in module.parameters():
        step = 1e-6 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
        with torch.no_grad():
            parameter += step
            above = loss()
            parameter -= 2 * step
            below = loss()
            parameter += step
        torch.testing.assert_close(
            (parameter.grad * step).sum(), (above - below) / 2, rtol=1e-4, atol=1e-12
        )


def trainer(**settings):
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return lightning.Trainer(**quiet | settings)


def tiny_config():
    return {
        "system": {
            "dynamics": {"class_path": "Lorenz96", "args": [8]},
            "observation": {"class_path": "Select", "args": [[0, 2, 4, 6]]},
            "observation_noise": 1.0,
            "prior": {"class_path": "Gaussian", "args": [[2.0] * 8, 4.0]},
        },
        "filter": {
            "class_path": "LETKF",
            "init_args": {
                "members": 4,
                "inflation": {"class_path": "Learned", "args": [1.2]},
                "localization": {
                    "class_path": "GaspariCohn",
                    "args": [{"class_path": "Learned", "args": [1.5]}],
                },
            },
        },
        "data": {"experiments": 3, "steps": 8, "window": 2, "burn_in": 2},
    }
