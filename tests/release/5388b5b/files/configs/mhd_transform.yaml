version: 1
description: >-
  Gillijns, Bernstein and De Moor (2006), section 6: RRSQRT and RRTSQRT on 24×44 cells of MHD with
  600 observations. The rank, the sensors' places and all noise levels are this project's own.
experiments: 4
steps: 400
dtype: float32
compile: false  # the run is too short to repay compiling the tangent-linear model
define:
  model: {class_path: StaggeredMHD, init_args: {cells: [24, 44]}}
system:
  dynamics: $model
  observation:  # all six variables at 100 sites
    class_path: Select
    args: [{class_path: $model.sensors, args: [{class_path: $model.lattice, args: [10, 10]}]}]
  observation_noise:  # variances of density, vx, vy, bx, by and pressure, site by site
    class_path: Diagonal
    args: [{class_path: numpy.tile, args: [[0.04, 1.0, 1.0, 0.04, 0.04, 100.0], 100]}]
  process_noise:
    class_path: LowRank
    args:
      - class_path: $model.smooth_factor
        init_args:
          {rank: 20, length: [0.04, 0.2], density: 0.003, velocity: 0.1, field: 0.01, pressure: 0.003}
  prior:
    class_path: Gaussian
    args:
      - {class_path: $model.initial_state, init_args: {spin_up: 300}}
      - class_path: LowRank
        args:
          - class_path: $model.smooth_factor
            init_args:
              {rank: 40, length: [0.04, 0.2], density: 0.05, velocity: 1.0, field: 0.1, pressure: 0.05, seed: 1}
scores:
  scale: $model.scale
  grid: $model.field_shape
  fields: $model.variables
  crps: false
filters:
  - class_path: RRSQRT
    init_args: &settings
      rank: 40
      scale: $model.scale
      constraint: {class_path: $model.constraint}
  - class_path: RRTSQRT
    init_args: *settings
