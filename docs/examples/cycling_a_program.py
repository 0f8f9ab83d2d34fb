"""Cycle an external program with `update`: find a pollutant's sources from stations downwind.

The model is another program, known only by its restart files. Its members differ in `source`,
which nobody observes; each analysis corrects it through its correlation with `tracer`.
"""

import os
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from torchrrkf.assimilation import update

MEMBERS, CYCLES = (10, 2) if os.environ.get("EXAMPLE_SIZE") == "small" else (30, 10)

# Stands in for your Fortran: advances each restart file that it is given.
MODEL = """
import sys, netCDF4, numpy as np
for path in sys.argv[1:]:
    with netCDF4.Dataset(path, "r+") as restart:
        tracer, source = restart["tracer"][:], restart["source"][:]
        for _ in range(6):  # a west wind, decay and the source
            upwind = np.pad(tracer, ((0, 0), (1, 0)))[:, :-1]
            tracer = 0.9 * (tracer + upwind) / 2 + 0.1 * source
        restart["tracer"][:] = tracer
"""

work = Path("cycling")
work.mkdir(exist_ok=True)
random = np.random.default_rng(0)
grid = {"lat": np.linspace(45, 55, 30), "lon": np.linspace(0, 24, 45)}
truth, members = work / "truth.nc", [work / f"member{k:02}.nc" for k in range(MEMBERS)]
for path in [truth, *members]:
    source = (2 + 14 * gaussian_filter(random.normal(size=(54, 69)), 4))[12:-12, 12:-12].clip(0)
    fields = {"tracer": (list(grid), 0 * source), "source": (list(grid), source)}
    xr.Dataset(fields, grid).astype("float32").to_netcdf(path)

stations = pd.DataFrame({"lat": random.uniform(45, 55, 60), "lon": random.uniform(0, 24, 60)})
real = xr.load_dataset(truth)["source"]


def mean_source(paths: list[Path]) -> xr.DataArray:
    return xr.concat([xr.load_dataset(path)["source"] for path in paths], "member").mean("member")


estimates = [mean_source(members)]
for cycle in range(1, CYCLES + 1):
    subprocess.run([sys.executable, "-c", MODEL, truth, *members], check=True)
    tracer = xr.load_dataset(truth)["tracer"].interp(stations.to_xarray().data_vars)
    observations = stations.assign(variable="tracer", value=random.normal(tracer, 0.1), error=0.1)
    observations.to_csv(work / "observations.csv", index=False)
    # In a shell: torchrrkf update cycle1/*.nc --observations observations.csv --half-width 300
    #                 --bounds tracer=0,none --bounds source=0,none --out cycle2
    report = update(
        members,
        work / "observations.csv",
        work / f"cycle{cycle}",
        half_width=300,
        bounds={"tracer": (0, None), "source": (0, None)},
        plot=cycle == 1,
    )
    members = report.files
    estimates.append(mean_source(members))
print(report)

errors = [float(((estimate - real) ** 2).mean()) ** 0.5 for estimate in estimates]
print(f"RMS error of the source: {errors[0]:.2f} at first, {errors[-1]:.2f} at last")
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
for axes, field, title in ((left, real, "True source"), (middle, estimates[-1], "Its estimate")):
    field.plot(ax=axes, vmin=0, vmax=5)
    axes.set_title(title)
middle.plot(stations["lon"], stations["lat"], "w.")
right.plot(errors, "o-")
right.set(title="RMS error of the source", xlabel="cycle", ylim=0)
figure.savefig("cycling_a_program.png", dpi=90)
