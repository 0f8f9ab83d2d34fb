version: 1
description: >-
  The storm track of Farrell and Ioannou (2001), with the covariance in a reduced model that follows
  the wind or is frozen, and with bases that are fixed or balanced anew.
experiments: 64
steps: 300  # to t = 150, as in the paper
system:  # as in storm_track
  dynamics: {class_path: StormTrack}
  observation: {class_path: Linear, args: [{class_path: $system.dynamics.observation_matrix}]}
  process_noise: 0.01
  observation_noise: 0.1
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [400]}, 0.01]}
define:
  mean: {class_path: $system.dynamics.mean_operator}
scores: {burn_in: 100, crps: false}
compile: false  # balancing takes the time, and is not compiled
filters:
  - class_path: KF
  - class_path: BalancedKF
    init_args: {rank: &orders {sweep: [20, 40]}, mean_operator: $mean, frozen: true}
    label: frozen
  - class_path: BalancedKF
    init_args: {rank: *orders, mean_operator: $mean, reduced: true}
    label: reduced
  - class_path: BalancedKF
    init_args: {rank: *orders, mean_operator: $mean, horizon: 5, every: {sweep: [10, 1]}}
    label: following
