"""Filters that carry more than a mean and a factor, what they store, and learned analyses."""

import pickle
import shutil
from pathlib import Path

import torch
from released_files import LAST_CHECKPOINT, command
from released_program import SIZE, chaotic, observations, outcome, waves

import torchrrkf as rk
from torchrrkf.training import load_filter

IN_FOLDERS = ("ParticleFilter", "DEnKF")  # with `extras`, and without
PICKLED = ("IEnKS", "EAKF localized")
CORRECTED = """\
version: 1
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 6}}
  observation: {class_path: Select, args: [[0, 2, 3, 5]]}
  observation_noise: 0.5
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [6, [0, 3], 3.0, 1.0]}, 0.3]}
filter:
  class_path: Filter
  init_args:
    propagation: {class_path: Members, args: [4]}
    analysis:
      class_path: Corrected
      init_args:
        analysis:
          class_path: Local
          args:
            - class_path: FreeTaper
              args: [{class_path: Learned, args: [[1.0, 0.6, 0.2]]}, 2.5]
        scale: 4.0
        neighbours: 3
        hidden: 3
    inflation: {class_path: RelaxToPriorPerturbations, args: [{class_path: Learned, args: [0.3]}]}
model: {loss: energy, learning_rate: 0.03}
data: {experiments: 2, steps: 5, burn_in: 1, window: 2, validation_experiments: 0}
trainer: {accelerator: cpu, max_epochs: 1, enable_progress_bar: false}
"""


def make_filters():
    """Before any training. A name starts with that of its class."""
    learned, steps, noise = rk.Learned, rk.steps, rk.Diagonal(0.3 + 0.1 * waves(SIZE))
    local = {"members": 4, "localization": rk.GaspariCohn(1.5)}
    corrected = steps.Corrected(steps.Symmetric(), 4.0, neighbours=3, hidden=3)
    hybrid = steps.Hybrid(steps.Serial(), learned(0.3), learned(0.4))
    keywords = {
        "EAKF": {"members": 4, "rotate": True, "gate": 2.0},
        "EAKF localized": {**local, "inflation": steps.AdaptiveStateInflation(std=0.2)},
        "DEnKF": {"members": 4, "inflation": steps.RelaxToPriorPerturbations(learned(0.3))},
        "DEnKF localized": {**local, "background": learned(0.3), "background_weight": learned(0.4)},
        "EnKF localized": {**local, "seed": 2},
        "EnKFN": {"members": 4},
        "ETKF hybrid": {"members": 4, "background": noise},
        "ParticleFilter": {"members": 12, "resample_below": 0.6, "jitter": learned(0.5)},
        "IEnKS": {"members": 4, "lag": 2, "iterations": 2, "inflation": learned(1.02)},
        "IEnKS of finite size": {"members": 4, "iterations": 2, "finite_size": True},
        "Var3D": {"background": learned(0.4), "inflation": learned(1.1)},
        "Var3D by conjugate gradients": {"background": noise, "direct": False, "probes": 2},
        "Var4D": {"background": learned(0.4), "lag": 2, "iterations": 2},
        "Filter corrected": {"propagation": steps.Members(4), "analysis": corrected},
        "Filter hybrid": {"propagation": steps.Members(4), "analysis": hybrid},
        "Filter of half the gain": {"propagation": steps.Members(4), "analysis": steps.HalfGain()},
        "Filter of finite size": {"propagation": steps.Members(4), "analysis": steps.FiniteSize()},
        "Filter of particles": {"propagation": steps.Particles(8), "analysis": steps.Reweighting()},
    }
    return {
        name: getattr(rk.filters, name.split()[0])(
            chaotic(None if name == "Var4D" else 0.05), **options
        )
        for name, options in keywords.items()
    }


@torch.no_grad()
def write_states():
    filters = make_filters()
    for filt in filters.values():
        for parameter in filt.parameters():  # in place of training
            parameter += 0.1 * waves(parameter.numel()).reshape(parameter.shape)
        filt(observations()[:, :3], experiment_ids=[7, 2])
    torch.save({name: filt.state_dict() for name, filt in filters.items()}, "with_extras.pt")
    for name in IN_FOLDERS:
        filters[name].save_state(Path("states", name))
    Path("states.pickle").write_bytes(pickle.dumps({k: filters[k].state for k in PICKLED}))


@torch.no_grad()
def states_with_extras():
    filters, y, found = make_filters(), observations()[:, 3:], {}
    for name, stored in torch.load("with_extras.pt", weights_only=True).items():
        filters[name].load_state_dict(stored)
        state = filters[name].state
        found[name] = outcome(filters[name](y, resume=True)) | {"extras": sorted(state.extras)}
    return found


@torch.no_grad()
def states_in_folders_and_pickles():
    filters, y, found = make_filters(), observations()[:, 3:], {}
    for folder in Path("states").iterdir():
        filters[folder.name].load_state(folder)
        found[folder.name] = outcome(filters[folder.name](y, resume=True))
    for name, state in pickle.loads(Path("states.pickle").read_bytes()).items():
        found[name] = outcome(filters[name](y, state=state))
    return found


def gradients():
    found = {}
    for name, filt in make_filters().items():
        if parameters := dict(filt.named_parameters()):
            filt(observations()[:, :3]).mean.square().sum().backward()
            found[name] = {key: value.grad.sum() for key, value in parameters.items()}
    return found


def further_records():
    filters, y = make_filters(), observations()
    particles = filters["ParticleFilter"](y, record=["weights", "effective_size"])
    gated = filters["EAKF"](y, record=["rejected"])
    return {
        "particles": [particles.weights[:, -1], particles.effective_size],
        "gate": [gated.rejected.sum(-1), gated.rejected_readings, gated.lost_members],
        "inflation": filters["EAKF localized"](y, record=["inflation"]).inflation[:, -1],
        "smoothed": filters["DEnKF"].smooth(y, lag=2).mean[:, 0],
    }


def online_steps():
    y, members = observations()[0], 2 + waves(5, SIZE)
    system = chaotic()
    system.prior = rk.Ensemble(members)
    filt = rk.filters.ETKF(system)
    for values in y[:3]:
        estimate = filt.step(values)
    local = rk.filters.LETKF(chaotic(), members=5, localization=rk.GaspariCohn(1.5))
    return {
        "step": [estimate.mean, estimate.variance],
        "analyse": local.analyse(members, y[0]),
        "analyse with predictions": filt.analyse(members, y[0], predicted=members[:, :4].square()),
    }


def parameters_and_angles():
    y = observations()
    forcing = {"forcing": rk.Parameter(7.0, 1.0, drift=0.05, low=0)}
    augmented = rk.augment(chaotic(), forcing)
    turning = rk.System(
        lambda x: x + 2,
        rk.Select([0]),
        0.1,
        0.2,
        rk.Gaussian([3.0], 0.3),
        None,
        rk.Angles([0], [0]),
    )
    return {
        "parameters": outcome(rk.filters.UKF(augmented)(y)),
        "angles": outcome(rk.filters.UKF(turning)(3 * waves(4, 1))),
    }


def further_models():
    plasma = rk.models.StaggeredMHD(cells=(8, 10))
    two_scales, ocean = rk.models.TwoScaleLorenz96(slow=4, fast=4), rk.models.QG(points=17)
    states = {two_scales: waves(20), ocean: waves(ocean.size), plasma: plasma.initial_state(2)}
    last = {type(model).__name__: model(model(state)) for model, state in states.items()}
    found = {name: state @ waves(len(state)) for name, state in last.items()}
    return found | {"tracks": ocean.grid.sensors(ocean.tracks(2, 3))(waves(ocean.size), step=1)}


def write_corrected_checkpoint():
    Path("corrected.yaml").write_text(CORRECTED)
    command("fit --config corrected.yaml")
    shutil.move(LAST_CHECKPOINT, "corrected.ckpt")
    shutil.rmtree("lightning_logs")


def corrected_checkpoint():
    found = {"stored": outcome(load_filter("corrected.ckpt")(observations()))}
    command("fit --config corrected.yaml --ckpt_path corrected.ckpt --trainer.max_epochs 2")
    return found | {"resumed": outcome(load_filter(LAST_CHECKPOINT)(observations()))}


WRITERS = [write_states, write_corrected_checkpoint]
USES = [
    *(states_with_extras, states_in_folders_and_pickles, gradients, further_records),
    *(online_steps, parameters_and_angles, further_models, corrected_checkpoint),
]
