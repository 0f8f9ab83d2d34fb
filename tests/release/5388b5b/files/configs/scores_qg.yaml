version: 1
description: >-
  Sakov and Oke (2008): the ocean of `qg`, with the serial filter. Published scores.
experiments: 1
steps: 300
compile: false
define:
  model: {class_path: QG}
  members: 45
  spin_up: 700
  taper: {class_path: GaspariCohn, init_args: {half_width: 0.1422}}  # 18.2 cells
  satellite:
    class_path: $model.grid.sensors
    args: [{class_path: $model.tracks, init_args: {steps: $steps, count: 300, seed: $seed}}]
  from_rest:
    class_path: System
    init_args:
      dynamics: $model
      observation: {class_path: Select, args: [[0]]}
      observation_noise: 1.0
      prior: {class_path: Gaussian, args: [{class_path: vector, args: [$model.size]}]}
  # Far enough apart in time to sample the ocean's climate.
  climate:
    class_path: snapshots
    init_args: {system: $from_rest, count: $members, every: 40, spin_up: $spin_up}
  fewer: {class_path: $climate.narrow, args: [0, 0, 25]}
system:
  dynamics: $model
  observation: $satellite
  observation_noise: 4.0
  prior: {class_path: Ensemble, args: [$climate]}
truth:  # the same free run, long after the last member
  initial: $climate.-1
  spin_up: 300
scores: {burn_in: 50}
filters:
  - class_path: EAKF
    listed: 0.58
    system:
      prior: {class_path: Ensemble, args: [$fewer]}
    init_args: {members: 25, inflation: 1.03, localization: $taper}
  - class_path: EAKF
    listed: 0.52
    init_args: {members: $members, inflation: 1.02, localization: $taper}
