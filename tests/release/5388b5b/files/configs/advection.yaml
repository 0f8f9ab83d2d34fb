version: 1
description: Linear advection with two sensors (Chandrasekar, Kim, Bernstein and Ridley 2008, section 6).
experiments: 32
steps: 800
system:
  dynamics: {class_path: Advection, init_args: {size: 100}}
  # The paper counts cells from 1: its sensors are in 50 and 51, its noise in 10, 20, ..., 100.
  observation: {class_path: Select, init_args: {indices: [49, 50]}}
  observation_noise: 0.1
  process_noise:
    class_path: Diagonal
    args: [{class_path: vector, init_args: {size: 100, at: {class_path: range, args: [9, 100, 10]}}}]
  prior:
    class_path: Gaussian
    init_args: {mean: {class_path: vector, init_args: {size: 100}}, covariance: 0.1}
scores: {burn_in: 300}
filters:
  - class_path: KF
  - class_path: CDRRUKF
    init_args: {rank: {sweep: [5, 15, 25]}, sigma_scale: 0.6}
    label: true Q
  - class_path: CDRRUKF
    init_args: {rank: 5, sigma_scale: 0.6}
    system: {process_noise: 1.0}
    label: Q=I rank=5
  - class_path: SVDRRUKF
    init_args: {rank: {sweep: [5, 55]}, sigma_scale: 0.6}
    label: true Q
  - class_path: SVDRRUKF
    init_args: {rank: 5, sigma_scale: 0.6}
    system: {process_noise: 1.0}
    label: Q=I rank=5
  # Equal variances leave the leading eigenvectors undetermined. At rank 55 the filter is stable,
  # as in the paper, when they are single cells; variances that differ by up to 1% make them so.
  - class_path: SVDRRUKF
    init_args: {rank: 55, sigma_scale: 0.6}
    label: no ties rank=55
    system:
      process_noise:
        class_path: Diagonal
        args:
          - class_path: vector
            init_args:
              size: 100
              at: {class_path: range, args: [9, 100, 10]}
              value: {class_path: numpy.geomspace, args: [1.0, 1.01, 10]}
      prior:
        class_path: Gaussian
        init_args:
          mean: $system.prior.mean
          covariance: {class_path: Diagonal, args: [{class_path: numpy.geomspace, args: [0.1, 0.101, 100]}]}
