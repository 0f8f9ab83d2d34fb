version: 1
description: >-
  Learn the widths of EnSLKF's Γ along and across the wind, on 12×18 cells of MHD with six sites,
  starting from half a cell.
dtype: float32
define:
  mhd:
    class_path: StaggeredMHD
    init_args: {cells: [12, 18], time_step: 2.5e-4, storm_period: 40}
  sites: [[0.032, 0.287], [0.044, 0.509], [0.032, 0.713], [0.162, 0.361], [0.150, 0.528], [0.168, 0.657]]
system:
  dynamics: $mhd
  observation: {class_path: Select, args: [{class_path: $mhd.sensors, args: [$sites]}]}
  observation_noise:  # variances of density, vx, vy, bx, by and pressure, site by site
    class_path: Diagonal
    args: [{class_path: numpy.tile, args: [[0.04, 1.0, 1.0, 0.04, 0.04, 100.0], 6]}]
  process_noise:
    class_path: LowRank
    args:
      - class_path: $mhd.smooth_factor
        init_args:
          {rank: 30, length: [0.04, 0.2], density: 0.005, velocity: 0.16, field: 0.016, pressure: 0.005}
  prior:
    class_path: Gaussian
    args:
      - {class_path: $mhd.initial_state, init_args: {spin_up: 100}}
      - class_path: LowRank
        args:
          - class_path: $mhd.smooth_factor
            init_args:
              {rank: 40, length: [0.04, 0.2], density: 0.05, velocity: 1.0, field: 0.1, pressure: 0.05, seed: 1}
filter:
  class_path: EnSLKF
  init_args:
    members: 32
    constraint: {class_path: $mhd.constraint}
    injection:
      class_path: GaussianBumps
      init_args:
        coordinates: $mhd.coordinates
        centres: $sites
        width: {class_path: Learned, args: [[0.008, 0.03]]}
        variables: 6
model: {loss: rmse, learning_rate: 0.08, scale: $mhd.scale}
data: {experiments: 4, steps: 60, window: 10, validation_experiments: 0, test_experiments: 32}
trainer: {max_epochs: 8, gradient_clip_val: 1.0}
