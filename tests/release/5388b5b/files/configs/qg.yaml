version: 1
description: >-
  Sakov and Oke (2008): a wind-driven ocean of 16,641 states, seen along satellite tracks that move.
experiments: 1
steps: 300
compile: false
define:
  model: {class_path: QG}
  members: 25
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
    init_args: {system: $from_rest, count: $members, every: 40, spin_up: 700}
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
  - class_path: LETKF
    listed: 0.64
    label: ''
    init_args:
      members: $members
      inflation: 1.04
      rotate: true
      localization: {class_path: GaspariCohn, init_args: {half_width: 0.1422}}  # 18.2 cells
