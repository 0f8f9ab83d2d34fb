"""What a user stores, and what they do with it later. All of it works in the current folder.

The release runs `WRITERS`. Each of `USES` opens some of their files and returns its numbers.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
import xarray as xr
import yaml
from released_program import SENSORS, SIZE, chaotic, observations, outcome, waves

import torchrrkf as rk
from torchrrkf.cli.main import main
from torchrrkf.experiments import build, load_config, open_result, run_twin, summarize
from torchrrkf.experiments.assimilation import Settings, assimilate
from torchrrkf.io import TableFormat, read_grid, read_stations, read_table
from torchrrkf.training import from_config, load_filter

ASSIMILATE = "--history history.nc --rank 2 --noise-std 0.3 --no-plot"
LAST_CHECKPOINT = "lightning_logs/version_0/checkpoints/last.ckpt"


def command(line):
    """Runs `torchrrkf LINE`, and returns what it printed."""
    # Lightning leaves its seed in the environment.
    with mock.patch.dict(os.environ), contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main(shlex.split(line))
        except SystemExit as end:
            assert not end.code, f"torchrrkf {line}"
    return printed.getvalue()


def numbers_in(dataset):
    return {name: values.to_numpy() for name, values in dataset.items() if name != "seconds"}


def projected(values):
    """A large array in a few numbers, which a change of any element moves, and its gaps."""
    values = np.array(values.detach() if torch.is_tensor(values) else values, float)
    weights, flat = waves(2, values.size).numpy(), values.ravel()
    sums = [*(weights @ np.nan_to_num(flat)), weights[0] @ np.isnan(flat)]
    return {"shape": values.shape, "sums": sums}


def flags():
    """Those that each command lists. A mapping may gain keys, so a command may gain flags."""
    found = {}
    for verb in ("twin", "assimilate", "update", "fit", "validate", "test", "doctor"):
        listed = re.findall(r"^  (-\S+(?: \S+)*)", command(f"{verb} --help"), re.MULTILINE)
        found[verb] = dict.fromkeys(
            re.findall(r"(?<!\S)--?[\w-]+(?![\w.-])", " ".join(listed)), True
        )
    return found | {"--version": command("--version --traceback").split()[0]}


def make_filters():
    """Every filter, and every part that has parameters, before any training."""
    learned, steps, basis = rk.Learned, rk.steps, waves(3, SIZE)
    places, covariance = chaotic().dynamics.coordinates, basis.mT @ basis + torch.eye(SIZE)
    driven = rk.System(
        rk.Linear(learned(0.3 * waves(SIZE, SIZE)), waves(SIZE, 1)),
        rk.Select(SENSORS),
        rk.Dense(learned(covariance)),
        rk.Diagonal(learned([0.5, 0.6, 0.7, 0.8])),
        rk.Gaussian(learned(waves(SIZE)), learned(1.0)),
    )
    bumps = rk.GaussianBumps(places, learned([1.0, 4.0]), learned(1.5))
    flow = {
        "localization": steps.FlowTaper(steps.FreeTaper(learned([0.5] * 3), 2.5), hidden=3),
        "inflation": steps.FlowInflation(places, 3.0, neighbours=3, hidden=3),
    }
    systems = {
        "KF": driven,
        "EKF": chaotic(learned(0.05), forcing=learned(7.5)),
        "RRSQRT": chaotic(rk.LowRank(learned(0.1 * basis))),
        "SSQRTKF": chaotic(None),
    }
    keywords = {
        "KF": {},
        "EKF": {"inflation": learned(1.05)},
        "UKF": {"inflation": rk.PerState(learned([1.05] * SIZE))},
        "SVDRRUKF": {"rank": 3, "inflation": [steps.TraceRestoring(), learned(1.02)]},
        "CDRRUKF": {"rank": 3, "inflation": steps.InnovationInflation(hidden=3)},
        "RRSQRT": {"rank": 3, "constraint": rk.Bounds(-1.0, None)},
        "RRTSQRT": {"rank": 3},
        "SSQRTKF": {"rank": 3},
        "SLKF": {"injection": learned(basis)},
        "SqrtSLKF": {"injection": rk.StateSubset([0, 1, 2], SIZE), "rank": 3},
        "EnSLKF": {"members": 4, "injection": bumps},
        "EnKF": {"members": 4, "seed": 3, "inflation": steps.RelaxToPriorSpread(learned(0.5))},
        "ETKF": {"members": 4, "rotate": True, "inflation": steps.AdaptiveInflation(learned(0.3))},
        "LETKF": {"members": 4, "localization": rk.GaspariCohn(learned(1.5))},
        "LETKF of the flow": {"members": 4, **flow},
        "SubspaceKF": {"basis": basis},
        "SubspaceEnKF": {"basis": basis, "members": 4},
        "BalancedKF": {"rank": 3, "mean_operator": 0.3 * waves(SIZE, SIZE)},
        "FreeRun": {},
        "DirectSubstitution": {},
    }
    return {
        name: getattr(rk.filters, name.split()[0])(systems.get(name) or chaotic(), **options)
        for name, options in keywords.items()
    }


def _inputs(name, steps):
    return waves(2, 6, 1)[:, steps] if name == "KF" else None


@torch.no_grad()
def write_state_dicts():
    filters, first = make_filters(), slice(3)
    for name, filt in filters.items():
        for parameter in filt.parameters():  # in place of training
            parameter += 0.1 * waves(parameter.numel()).reshape(parameter.shape)
        y = observations()[:, first]
        filt(y, inputs=_inputs(name, first), experiment_ids=[7, 2])
    filters["EnKF"].reset(torch.tensor([False, True]))
    torch.save({name: filt.state_dict() for name, filt in filters.items()}, "state_dicts.pt")


@torch.no_grad()
def state_dicts():
    filters, rest, found = make_filters(), slice(3, None), {}
    for name, stored in torch.load("state_dicts.pt", weights_only=True).items():
        filters[name].load_state_dict(stored)
        y = observations()[:, rest]
        found[name] = outcome(filters[name](y, inputs=_inputs(name, rest), resume=True))
    return found


def _shortened(part):
    """A config with the first value of each sweep, next to no spin-up, and few snapshots."""
    if isinstance(part, list):
        return [_shortened(item) for item in part]
    if not isinstance(part, dict):
        return "$climate.59" if part == "$climate.599" else part  # the last snapshot
    if "sweep" in part:
        return _shortened(part["sweep"][0])
    short = {"spin_up": 1, "every": 1, "count": 60}
    return {
        k: min(v, short[k]) if k in short and isinstance(v, int) else _shortened(v)
        for k, v in part.items()
    }


def shipped_configs():
    found = {}
    for path in sorted(Path("configs").glob("*.yaml")):
        assert "system" in load_config(path.stem), "it is still shipped"
        config = _shortened(load_config(path))
        if "filter" in config:
            filters = [from_config(config)[0].filter]
        else:
            command(f"twin {path} --print_config")
            config = {"seed": 0} | config  # the default of `twin`, to which a config may refer
            filters = [build(config, f"filters.{k}") for k in range(len(config["filters"]))]
        found[path.stem] = [f"{type(filt).__name__} of {filt.system.size}" for filt in filters]
    return found


def write_twin():
    def stop(fraction, _):
        if fraction > 0.6:
            raise KeyboardInterrupt

    run_twin("twin.yaml", "whole").close()
    shutil.move("whole/result.nc", "result.nc")
    with contextlib.suppress(KeyboardInterrupt):
        run_twin("twin.yaml", "stopped", progress=stop)
    for folder in ("whole", "stopped/tensorboard"):
        shutil.rmtree(folder)


def twin_result():
    with open_result("result.nc") as result:
        table = summarize(result).select_dtypes("number")
        labels = list(result["filter"].values)
        return {"labels": labels, "table": numbers_in(table), "rmse": result["rmse"].to_numpy()}


def twin_restart():
    assert not Path("stopped/result.nc").exists()
    command("twin --out stopped --resume --device cpu --traceback")
    with open_result("stopped/result.nc") as result:
        return numbers_in(result) | {"axes": {name: result[name].dims for name in result}}


def twin_keys():
    keys = "--version 1 --description text --experiments 3 --steps 9 --seed 2 --dtype float32"
    keys += " --define.a 1 --system.observation_noise 0.25 --system.cross_covariance null"
    keys += " --inputs [[1]] --truth.inputs [[2]] --truth.initial [0] --truth.spin_up 4"
    keys += " --truth.system.process_noise 0.5 --scores.burn_in 1 --scores.scale [2]"
    keys += " --scores.regions.west [0] --scores.crps false --scores.grid [1,2,3]"
    keys += " --scores.fields [h] --save_states true --compile=false --chunk 2 --window 3"
    keys += " --filters.ETKF.inflation '{sweep: [1.1, 1.2]}' --filters.0.label first"
    Path("least.yaml").write_text("{system: {observation_noise: 1}, filters: [{class_path: KF}]}")
    lines = {"set": f"twin.yaml {keys}", "defaults": "least.yaml"}
    return {k: yaml.safe_load(command(f"twin {v} --print_config")) for k, v in lines.items()}


def write_assimilation():
    time = pd.date_range("1990-01-01", periods=54, freq="MS")
    axes = {"time": time, "lat": [-10.0, 0.0, 10.0], "lon": [150.0, 160.0, 170.0]}
    slow = np.sin(np.arange(54)[:, None] * [0.31, 0.83]) @ waves(2, 9).numpy()
    values = (20 + slow + 0.1 * waves(54, 9).numpy()).reshape(54, 3, 3)
    values[:, 1, 1] = np.nan
    field = xr.DataArray(values, axes, name="sst", attrs={"units": "K"})
    field[:48].to_netcdf("history.nc")
    seen = field[48:, ::2, ::2].to_dataframe("value").reset_index()
    seen["value"] = (seen["value"] + 0.3 * waves(24).numpy()).round(2)
    seen[:12].to_csv("first.csv", index=False)
    seen[12:].to_csv("later.csv", index=False)
    # The same readings in a table that needs every option of the reader.
    seen["station"] = [f"Буй {k % 4}" for k in range(24)]
    seen[:4][["station", "lat", "lon"]].to_csv("stations.csv", index=False, encoding="cp1251")
    seen.loc[5, "value"], seen.loc[10, "value"] = 77, 40
    odd = seen[["time", "station", "value"]].rename(columns={"value": "reading"}).assign(depth=1)
    odd.to_csv("odd.csv", index=False, encoding="cp1251", date_format="%d/%m/%Y")
    command(f"assimilate first.csv {ASSIMILATE} --out table.csv")
    command(f"assimilate first.csv {ASSIMILATE}")
    Path("table.csv.restart").unlink()


def assimilation_outputs():
    table = read_table("table.csv")
    return {"grid": read_grid("analysis.nc").to_numpy(), "table": table["value"].to_numpy()}


def assimilation_restart():
    command(f"assimilate later.csv {ASSIMILATE} --resume")
    analysis = xr.load_dataset("analysis.nc")
    return numbers_in(analysis) | {name: analysis.attrs[name] for name in ("rank", "noise_std")}


def assimilation_flags():
    options = (
        "--variable sst --stations stations.csv --out flags.nc --smooth --forecast 1 --reject 5"
    )
    options += " --withhold 0.25 --seed 1 --step 1mo --start 1994-02-01 --end 1994-05-01"
    options += (
        " --encoding cp1251 --columns value=reading --decimal . --date-order dmy --missing 77"
    )
    command(f"assimilate odd.csv {ASSIMILATE} {options}")
    analysis = xr.load_dataset("flags.nc")
    withheld = {k: v for k, v in analysis.attrs.items() if k.startswith("withheld_")}
    return numbers_in(analysis) | withheld


def assimilation_in_python():
    form = TableFormat(encoding="cp1251", date_order="dmy", columns={"value": "reading"})
    table, stations = read_table("odd.csv", form), read_stations("stations.csv", form)
    settings = Settings(rank=2, noise_std=0.3, reject=5)
    analysis = assimilate(table, read_grid("history.nc"), settings, stations=stations)
    columns = {name: name in table for name in ("time", "station", "value", "error", "line")}
    return {"sst": analysis.dataset["sst"][-1].to_numpy(), "counts": analysis.counts} | columns


def write_checkpoint():
    midway = "{class_path: ModelCheckpoint, init_args: {filename: last, every_n_train_steps: 4}}"
    command(f"fit --config training.yaml --trainer.callbacks '[{midway}]'")  # within an epoch
    shutil.move(LAST_CHECKPOINT, "training.ckpt")
    Path("logged.yaml").write_text(command("fit --config training.yaml --print_config"))
    shutil.rmtree("lightning_logs")


def checkpoint():
    ways = {
        "guarded": load_filter("training.ckpt"),
        "trusted": load_filter("training.ckpt", trusted=True),
        "given": load_filter("training.ckpt", build(load_config("training.yaml"), "filter")),
    }
    return {way: outcome(filt(observations())) for way, filt in ways.items()}


def checkpoint_in_twin():
    line = "twin twin.yaml --checkpoint training.ckpt --filters [] --print_config"
    return run_twin(yaml.safe_load(command(line)))["mean_rmse"].to_numpy()


def checkpoint_resumed():
    command("fit --config logged.yaml --ckpt_path training.ckpt")
    steps = torch.load(LAST_CHECKPOINT, weights_only=True)["global_step"]
    return outcome(load_filter(LAST_CHECKPOINT)(observations())) | {"steps": steps}


def checkpoint_scored():
    found = {}
    for verb in ("validate", "test"):
        logger = f"--trainer.logger=CSVLogger --trainer.logger.save_dir={verb}"
        command(f"{verb} -c training.yaml --ckpt_path training.ckpt {logger}")
        logged = pd.read_csv(f"{verb}/lightning_logs/version_0/metrics.csv").iloc[-1]
        found |= logged.to_dict()
    return found


def training_keys():
    Path("more.yaml").write_text("description: text")
    keys = "--config more.yaml --filter.members 5 --model.loss crps --data.window 2 --dtype float32"
    keys += " --system.observation_noise 0.25 --truth.spin_up 1 --define.a 1 --seed_everything 3"
    keys += " --trainer.max_epochs 6 --trainer.strategy ddp --trainer.devices 2"
    keys += " --optimizer SGD --optimizer.lr 0.5 --lr_scheduler StepLR --lr_scheduler.step_size 2"
    config = yaml.safe_load(command(f"fit --config training.yaml {keys} --print_config"))
    # The other defaults are Lightning's and PyTorch's to change.
    trainer = ("max_epochs", "strategy", "devices", "log_every_n_steps")
    return config | {
        "trainer": {key: config["trainer"][key] for key in trainer},
        "optimizer": config["optimizer"]["init_args"]["lr"],
        "lr_scheduler": config["lr_scheduler"]["init_args"]["step_size"],
    }


WRITERS = [write_state_dicts, write_twin, write_assimilation, write_checkpoint]
USES = [
    *(flags, state_dicts, shipped_configs, twin_result, twin_restart, twin_keys),
    *(assimilation_outputs, assimilation_restart, assimilation_flags, assimilation_in_python),
    *(checkpoint, checkpoint_in_twin, checkpoint_resumed, checkpoint_scored, training_keys),
]
