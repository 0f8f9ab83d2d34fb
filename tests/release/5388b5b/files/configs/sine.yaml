version: 1
description: Tracking a sine with a random walk, by filter and smoother (Ocran 2017, chapter 5).
experiments: 64
steps: 300
define:
  with_drift: {class_path: RandomWalk, init_args: {time_step: 0.1, drift: true}}
  without_drift: {class_path: RandomWalk, init_args: {time_step: 0.1, drift: false}}
system:
  dynamics: $with_drift
  process_noise: {class_path: Dense, args: [{class_path: $with_drift.noise_covariance, args: [0.2]}]}
  observation: {class_path: Select, init_args: {indices: [0]}}
  observation_noise: 0.0025  # a standard deviation of 0.05; 0.0225 gives the other case, 0.15
  prior: {class_path: Gaussian, args: [[0.0, 0.0], 1.0]}
truth:
  system:
    dynamics: {class_path: Sine, init_args: {time_step: 0.1}}
    process_noise: null
  initial: [0.0, 1.0]
scores:
  burn_in: 0
  regions: {signal: [0]}  # the other state is the slope, which a walk without drift does not have
filters:
  - &without_drift
    class_path: KF
    system:
      dynamics: $without_drift
      process_noise:
        class_path: Dense
        args: [{class_path: $without_drift.noise_covariance, args: [0.05]}]
    label: no drift
  - {<<: *without_drift, smooth: true, label: no drift smoothed}
  - {class_path: KF, label: drift}
  - {class_path: KF, smooth: true, label: drift smoothed}
