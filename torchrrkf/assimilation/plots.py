"""One figure of an analysis: where it stands, how sure it is, and whether that is honest."""

import os
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.dataset import estimates_in
from torchrrkf.assimilation.innovations import NINETY_PERCENT
from torchrrkf.assimilation.places import Places
from torchrrkf.io.atomic import atomic_write
from torchrrkf.io.calendars import format_dates
from torchrrkf.io.maps import Marks, colour_scale, draw_map, plain_text
from torchrrkf.io.names import is_usual_name
from torchrrkf.io.netcdf.axes import find_axis, is_vertical

_MOST_ROWS = 4


def draw(
    dataset: xr.Dataset,
    normalized_innovations: np.ndarray,
    observed: np.ndarray,
    path: str | os.PathLike[str],
) -> None:
    """A row for each field: its last observed step, or else its series. Then the innovations."""
    pairs = estimates_in(dataset)
    dates = format_dates(dataset[pairs[0][0].dims[0]].to_numpy())
    days = [date.partition("T")[0] for date in dates]
    dates = days if len(set(days)) == len(days) else [date[:-3].replace("T", " ") for date in dates]
    last = int((dataset["is_forecast"] == 0).sum()) - 1
    named = pairs[0][0].ndim == 1  # Each such state takes half a row.
    pairs = pairs[: _MOST_ROWS * (1 + named)]
    rows = (len(pairs) + 1) // 2 if named else len(pairs)
    with plain_text():
        figure = Figure(figsize=(12, 4 + 3 * rows), layout="constrained")
        *panels, series, histogram = figure.subplots(rows + 1, 2).ravel()
        for mean, std in pairs:
            attrs = dataset.attrs | mean.attrs
            bounds = ValidRange(attrs.get("lower_bound", -np.inf), attrs.get("upper_bound", np.inf))
            if named:
                _band(panels[0], np.arange(len(mean)), mean, std, bounds, str(mean.name))
                _label_dates(panels.pop(0), dates)
            else:
                _field(panels.pop(0), panels.pop(0), mean, std, observed, bounds, dates, last)
        for spare in panels:
            spare.set_axis_off()
        _innovations(series, dataset)
        _label_dates(series, dates)
        _histogram(histogram, normalized_innovations)
        with atomic_write(path) as temporary:
            figure.savefig(temporary, dpi=100)


def _field(
    left: Axes,
    right: Axes,
    means: xr.DataArray,
    stds: xr.DataArray,
    observed: np.ndarray,
    bounds: ValidRange,
    dates: list[str],
    last: int,
) -> None:
    mean, std, title = means[last], stds[last], f"{means.name}, {dates[last]}"
    seen = mean.copy(data=observed.reshape(mean.shape))
    position = [name for role in ("lat", "lon") if (name := find_axis(mean, role))]
    if not all(_is_geographic(mean[name]) for name in position):  # the X and Y of a plane
        position = []
    surface = list(dict.fromkeys(dim for name in position for dim in mean[name].dims))
    if len(position) < 2 or not surface:
        surface = [dim for dim in mean.dims if mean.ndim < 3 or not is_vertical(mean[dim])][-2:]
    for dim in (dim for dim in mean.dims if dim not in surface):
        title += f", {dim} {mean[dim].to_numpy()[0]:g}"
        mean, std, seen = mean.isel({dim: 0}), std.isel({dim: 0}), seen.any([dim])
    mean, std, seen = (field.transpose(*surface) for field in (mean, std, seen))
    observed, line = seen.to_numpy().ravel(), mean[mean.dims[-1]]
    places = Places(mean) if mean.ndim == 1 or len(position) == 2 else None
    both = ((left, mean, title), (right, std, "Standard deviation of its error"))
    if places is None or np.isfinite(places.lat + places.lon).any():
        for axes, field, text in both:
            _map(axes, places, field, observed, text)
    elif places.names is None and line.dtype.kind in "fiu":
        _band(left, line.to_numpy(), mean, std, bounds, title)
        left.plot(line[observed], mean[observed], "k.", markersize=4)
        right.plot(line, std)
        right.set(title=both[1][2], xlabel=line.name)
        left.set(title=left.get_title() + " (dots: observed)", xlabel=line.name)
    else:
        live = mean.notnull().to_numpy()
        for axes, chosen in ((left, observed), (right, live & ~observed)):
            station = int(np.argmax(chosen if chosen.any() else live))
            status = "observed" if observed[station] else "never observed"
            name = f"Station {places.describe(station)[:30]} ({status})"
            _band(axes, np.arange(len(means)), means[:, station], stds[:, station], bounds, name)
            _label_dates(axes, dates)


def _is_geographic(axis: xr.DataArray) -> bool:
    names = (str(axis.name), str(axis.attrs.get("standard_name", "")))
    usual = any(is_usual_name(name, role) for name in names for role in ("lat", "lon"))
    return usual or str(axis.attrs.get("units", "")).startswith("degree")


def _innovations(axes: Axes, dataset: xr.Dataset) -> None:
    style: dict = {"marker": ".", "markersize": 3, "linewidth": 0.8}

    def series(values: xr.DataArray, **keywords: Any) -> None:
        steps = np.flatnonzero(values.notnull())  # a line through the steps that are observed
        axes.plot(steps, values.to_numpy()[steps], **keywords)

    if "innovation_rms" in dataset:
        series(dataset["innovation_rms"], label="RMS", **style)
        series(dataset["innovation_spread"], color="black", label="expected RMS")
        series(dataset["innovation_mean"], linewidth=0.8, label="mean")
        units = dataset["innovation_rms"].attrs.get("units", "")
        axes.set(title="Innovations: observation minus forecast", ylabel=str(units))
    else:  # several variables, each in its own units
        for mean, _ in estimates_in(dataset):
            if (rms := dataset.get(f"{mean.name}_innovation_rms")) is not None:
                series(rms / dataset[f"{mean.name}_innovation_spread"], label=mean.name, **style)
        axes.axhline(1, color="black")
        axes.set(title="RMS of the innovations, over the RMS expected")
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.margins(y=0.15)
    axes.legend(ncols=3, loc="upper center")


def _map(
    axes: Axes, places: Places | None, field: xr.DataArray, observed: np.ndarray, title: str
) -> None:
    """Without `places`, the field's own two axes stand for latitude and longitude."""
    labels = ("latitude", "longitude") if places else field.dims
    if places:
        lat, lon = places.lat, places.lon
    else:
        lat, lon = (a.ravel() for a in np.meshgrid(*(field[d] for d in field.dims), indexing="ij"))
    values, marks = field.to_numpy(), [Marks(lon[observed], lat[observed], "observed")]
    colours = colour_scale(values, "value")
    image = draw_map(axes, lon, lat, values, colours, longitude=bool(places), marks=marks)
    axes.set(title=title, xlabel=labels[1], ylabel=labels[0])
    axes.figure.colorbar(image, ax=axes, label=str(field.attrs.get("units", "")))


def _band(
    axes: Axes,
    along: np.ndarray,
    mean: xr.DataArray,
    std: xr.DataArray,
    bounds: ValidRange,
    name: str,
) -> None:
    margin = NINETY_PERCENT * std.to_numpy()
    low, high = (bounds.clip(mean.to_numpy() + side) for side in (-margin, margin))
    axes.fill_between(along, low, high, alpha=0.3, linewidth=0)
    axes.plot(along, mean, linewidth=0.8)
    axes.set(title=f"{name}, with its 90% interval", ylabel=str(mean.attrs.get("units", "")))


def _label_dates(axes: Axes, dates: list[str]) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(4 if len(dates[0]) <= 10 else 3, integer=True))
    axes.xaxis.set_major_formatter(lambda x, _: dates[int(x)] if 0 <= x < len(dates) else "")


def _histogram(axes: Axes, innovations: np.ndarray) -> None:
    edges = np.linspace(-5, 5, 51)
    if innovations.size:
        axes.hist(np.clip(innovations, -5, 5), edges.tolist(), density=True, label="found")
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "black", label="expected")
    axes.set(title="Innovations over their expected standard deviation", ylabel="density")
    axes.legend()
