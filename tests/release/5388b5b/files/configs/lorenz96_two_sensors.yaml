version: 1
description: Lorenz-96 with two sensors (Chandrasekar, Kim, Bernstein and Ridley 2008, section 7).
experiments: 64
steps: 1000
define:
  # The bounds are not the paper's. Without them sigma points leave the attractor and overflow.
  limits: [-10.0, 15.0]
  bounded: {class_path: Bounds, args: [$limits.0, $limits.1]}
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, bounds: $limits}}
  # The paper counts cells from 1: its sensors are in 20 and 23, its noise in 5, 15, 25 and 35.
  observation: {class_path: Select, init_args: {indices: [19, 22]}}
  observation_noise: 0.01
  process_noise:
    class_path: Diagonal
    args: [{class_path: vector, init_args: {size: 40, at: [4, 14, 24, 34], value: 0.1}}]
  # From all zeros the run without data would never leave the uniform, unstable state.
  prior:
    class_path: Gaussian
    init_args: {mean: {class_path: vector, init_args: {size: 40, at: [0]}}, covariance: 1.0}
scores: {burn_in: 700}  # the paper averages from 35 s to 50 s
# The paper gives no sigma_scale. It is rank / 4 with the true Q, and the rank with Q = I.
filters:
  - class_path: UKF
    init_args: {sigma_scale: 10.0, constraint: $bounded}
    label: true Q
  - class_path: CDRRUKF
    init_args: {rank: 30, sigma_scale: 7.5, constraint: $bounded}
    label: true Q rank=30
  - class_path: CDRRUKF
    init_args: {rank: 20, sigma_scale: 5.0, constraint: $bounded}
    label: true Q rank=20
  - class_path: CDRRUKF
    init_args: {rank: 10, sigma_scale: 2.5, constraint: $bounded}
    label: true Q rank=10
  - class_path: SVDRRUKF
    init_args: {rank: 30, sigma_scale: 7.5, constraint: $bounded}
    label: true Q rank=30
  - class_path: SVDRRUKF
    init_args: {rank: 20, sigma_scale: 5.0, constraint: $bounded}
    label: true Q rank=20
  - &poor_q_rank_20
    class_path: CDRRUKF
    init_args: {rank: 20, sigma_scale: 20.0, constraint: $bounded}
    system: {process_noise: 1.0}
    label: Q=I rank=20
  - &poor_q_rank_10
    class_path: CDRRUKF
    init_args: {rank: 10, sigma_scale: 10.0, constraint: $bounded}
    system: {process_noise: 1.0}
    label: Q=I rank=10
  - {<<: *poor_q_rank_20, class_path: SVDRRUKF}
  - {<<: *poor_q_rank_10, class_path: SVDRRUKF}
