version: 1
description: The standard Lorenz-96 test. All 40 states are observed every 0.05, with R = I and Q = 0.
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
  - class_path: SVDRRUKF
    init_args: {rank: 20, inflation: 1.03}
  - class_path: RRSQRT
    init_args: {rank: 20, inflation: 1.05}
  - class_path: EKF
    init_args: {inflation: 1.06}
  - class_path: ETKF
    init_args: {members: 24, inflation: {sweep: [1.02, 1.06]}}
