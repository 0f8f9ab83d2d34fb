version: 1
description: >-
  Sakov and Oke (2008): Lorenz-96, all observed every 0.05 with R = I. Published scores.
experiments: 16
steps: 1000
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0, time_step: 0.05, steps: 1}}
  observation: {class_path: Select, args: [{class_path: range, args: [40]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, at: [0]}}, 1e-3]}
scores: {burn_in: 400}
filters:
  - class_path: ETKF
    listed: 0.18
    init_args: {members: 24, inflation: 1.013, rotate: true}
  - class_path: EnKF
    listed: 0.22
    init_args: {members: 40, inflation: 1.06}
  - class_path: LETKF
    listed: 0.22
    init_args:
      members: 7
      inflation: 1.04
      rotate: true
      localization: {class_path: GaspariCohn, init_args: {half_width: 7.3}}
  - class_path: DEnKF
    listed: 0.18
    init_args: {members: 40, inflation: 1.01}
  - class_path: EnKFN
    listed: 0.21
    init_args: {members: 24, rotate: true}
  - class_path: EAKF
    listed: 0.18
    init_args: {members: 28, inflation: 1.02, rotate: true}
  - class_path: EAKF
    listed: 0.23
    init_args:
      members: 7
      inflation: 1.07
      rotate: true
      localization: {class_path: GaspariCohn, init_args: {half_width: 10.9}}
  - class_path: Var3D
    listed: 0.41
    label: background=0.02
    init_args:
      background: {class_path: climatology, args: [$system, 0.02]}
