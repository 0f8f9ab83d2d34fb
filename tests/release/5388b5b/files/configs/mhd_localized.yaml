version: 1
description: >-
  Barrero, Bernstein and De Moor, section V-B: EnSLKF and EnKF on 34×54 cells of MHD with six sites
  and 300 members. The sites, the obstacle and all noise levels are this project's own.
experiments: 8
steps: 120
dtype: float32
compile: true
chunk: 1  # 300 members are batch enough, and their temporaries stay small
define:
  model: {class_path: StaggeredMHD, init_args: {cells: [34, 54]}}
  # Three sites in the wind, and three by the obstacle.
  far: [[0.032, 0.287], [0.044, 0.509], [0.032, 0.713]]
  close: [[0.162, 0.361], [0.150, 0.528], [0.168, 0.657]]
  sites: {class_path: operator.add, args: [$far, $close]}
  width: [0.0235, 0.111]  # 4 cells in x, 6 in y
system:
  dynamics: $model
  observation: {class_path: Select, args: [{class_path: $model.sensors, args: [$sites]}]}
  observation_noise:  # variances of density, vx, vy, bx, by and pressure, site by site
    class_path: Diagonal
    args: [{class_path: numpy.tile, args: [[0.04, 1.0, 1.0, 0.04, 0.04, 100.0], 6]}]
  process_noise:
    class_path: LowRank
    args:
      - class_path: $model.smooth_factor
        init_args:
          {rank: 60, length: [0.04, 0.2], density: 0.003, velocity: 0.1, field: 0.01, pressure: 0.003}
  prior:
    class_path: Gaussian
    args:
      - {class_path: $model.initial_state, init_args: {spin_up: 300}}
      - class_path: LowRank
        args:
          - class_path: $model.smooth_factor
            init_args:
              {rank: 100, length: [0.04, 0.2], density: 0.05, velocity: 1.0, field: 0.1, pressure: 0.05, seed: 1}
scores:
  scale: $model.scale
  grid: $model.field_shape
  fields: $model.variables
  crps: false
  # Within one width of a site, and two more downstream. `near` is the test; the others split it.
  regions:
    near: {class_path: $model.region, args: [$sites, $width, 0.047]}
    wind: {class_path: $model.region, args: [$far, $width, 0.047]}
    obstacle: {class_path: $model.region, args: [$close, $width, 0.047]}
filters:
  - class_path: EnSLKF
    init_args:
      members: 300
      constraint: {class_path: $model.constraint}
      injection:
        class_path: GaussianBumps
        init_args: {coordinates: $model.coordinates, centres: $sites, width: $width, variables: 6}
  - class_path: EnKF
    init_args:
      members: 300
      constraint: {class_path: $model.constraint}
  # An ensemble's mean blurs the shock, and so beats `free` even without data. This shows by how much.
  - class_path: EnKF
    init_args: {members: 50}
    system: {observation_noise: 1e20}
    label: ignoring the data
