version: 1
description: A storm track of 400 states, filtered in balanced coordinates (Farrell and Ioannou).
experiments: 64
steps: 600
system:
  # The paper gives no parameters: the model's defaults and these noises are this project's.
  dynamics: {class_path: StormTrack}
  observation: {class_path: Linear, args: [{class_path: $system.dynamics.observation_matrix}]}
  process_noise: 0.01
  observation_noise: 0.1
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [400]}, 0.01]}
scores: {burn_in: 100, crps: false}
filters:
  - class_path: KF
  - class_path: BalancedKF
    init_args:
      rank: {sweep: [20, 40, 60]}
      # The state's Euclidean norm is its energy, so no `norm` is needed.
      mean_operator: {class_path: $system.dynamics.mean_operator}
  - class_path: DirectSubstitution
