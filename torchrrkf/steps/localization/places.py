"""Where a system's states and sensors are, for an analysis that is local."""

import torch
from torch import Tensor, nn

from torchrrkf.systems.coordinates import Coordinates, placement_of
from torchrrkf.systems.operators import Select
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry
from torchrrkf.warnings import SetupWarning, warn


def state_coordinates(system: System, given: Coordinates | None) -> Coordinates:
    """The `given` ones, or else the model's, or else those that the sensors carry."""
    coordinates = given
    if coordinates is None:
        coordinates = getattr(entry(system.dynamics, 0), "coordinates", None)
    if coordinates is None and (placement := placement_of(entry(system.observation, 0))):
        coordinates = placement.coordinates
    if not isinstance(coordinates, Coordinates):
        raise ValueError(
            "localization needs coordinates, and the model has none: "
            "pass coordinates=Coordinates(points)"
        )
    if len(coordinates) != system.size:
        raise ValueError(f"coordinates has {len(coordinates)} points for {system.size} states")
    return coordinates


def refuse_unused(*coordinates: Coordinates | None) -> None:
    """For a filter whose localization was left out."""
    if any(each is not None for each in coordinates):
        raise ValueError(
            "coordinates are only for localization: give localization=GaspariCohn(half_width) "
            "too, or leave them out"
        )


def sensor_sites(sensor: nn.Module, coordinates: Coordinates, given: Coordinates | None) -> Tensor:
    """(p, axes), or (T, p, axes) if they move; NaN where a sensor is missing."""
    placement, points = placement_of(sensor), coordinates.points
    if given is not None:
        if placement and placement.moves:
            raise ValueError("sensors that move carry their places: omit observation_coordinates")
        if given.points.shape[1] != points.shape[1]:
            raise ValueError("coordinates and observation_coordinates must have the same axes")
        return given.points
    if placement:
        own = placement.coordinates.points
        if own.shape != points.shape or not (own is points or own.allclose(points, 1e-6, 0)):
            raise ValueError(
                "the sensors' places are on their grid, but the states have other coordinates: "
                "pass coordinates=grid.coordinates"
            )
        return placement.points
    assert isinstance(sensor, Select)
    if sensor.largest >= len(points):
        raise ValueError(
            f"observation selects state {sensor.largest}, which has no place: pass "
            "observation_coordinates"
        )
    selected = sensor.indices
    return points[torch.zeros(len(selected)).long() if selected.is_meta else selected.cpu()]


def check_sensors(system: System, given: Coordinates | None) -> None:
    placed = (isinstance(s, Select) or placement_of(s) for s in entries(system.observation))
    if given is None and not all(placed):
        raise ValueError(
            "localization needs observation_coordinates unless observation is Select or a grid's "
            "sensors"
        )


def warn_of_misplaced_sensors(
    system: System, coordinates: Coordinates, given: Tensor, reach: float
) -> None:
    """Warns if the `given` places are not where a `Select` looks."""
    sensors = entries(system.observation)
    if not all(isinstance(s, Select) and s.largest < len(coordinates.points) for s in sensors):
        return
    first = sensors[0].indices.cpu()
    for step, sensor in enumerate(sensors):
        selected = sensor.indices.cpu()
        if len(selected) != len(given):
            return  # The analysis refuses it.
        apart = coordinates.distance(coordinates.points[selected], given)
        # A fixed sensor may well lie a little off the state that stands for it.
        if (selected != first).any() or (apart > reach / 2).any():
            worst = int(apart.argmax())
            warn(
                "observation_coordinates and the states that Select observes disagree: at "
                f"step {step}, sensor {worst} reads state {int(selected[worst])}, "
                f"{apart[worst]:.3g} away from its given place. Leave them out, and the places "
                "follow the Select",
                SetupWarning,
            )
            return
