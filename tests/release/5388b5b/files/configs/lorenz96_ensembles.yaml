version: 1
description: Ensemble filters on the standard Lorenz-96 test, with the settings that DAPPER lists.
experiments: 32
steps: 1000
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0, time_step: 0.05}}
  observation:
    class_path: Select
    init_args: {indices: {class_path: range, args: [$system.dynamics.size]}}
  observation_noise: 1.0
  prior:
    class_path: Gaussian
    init_args:
      mean: {class_path: vector, init_args: {size: $system.dynamics.size, at: [0]}}
      covariance: 1e-3
scores: {burn_in: 200}
filters:
  - class_path: ETKF  # DAPPER lists an RMSE of 0.20
    init_args: {members: 20, inflation: 1.04}
  - class_path: EnKF  # 0.22
    init_args: {members: 40, inflation: 1.06}
  - class_path: LETKF  # 0.22
    init_args:
      members: 7
      inflation: 1.04
      localization: {class_path: GaspariCohn, init_args: {half_width: 7.3}}
