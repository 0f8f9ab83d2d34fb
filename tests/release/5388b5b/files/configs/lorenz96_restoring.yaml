version: 1
description: >-
  The two remedies for divergence of Gillijns, Bernstein and De Moor (2006), section 5.3, which the
  paper proposes but does not run. Lorenz-96 stands in for its MHD model, with noise of low rank.
experiments: 32
steps: 500
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0, time_step: 0.05}}
  # With every state observed, the two filters would be the same (theorem 5.1).
  observation: {class_path: Select, args: [{class_path: range, args: [0, 40, 2]}]}
  observation_noise: 0.1
  process_noise:  # in every fourth state
    class_path: Diagonal
    args: [{class_path: vector, args: [40, {class_path: range, args: [0, 40, 4]}, 0.001]}]
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, at: [0]}}, 1e-3]}
scores: {burn_in: 200, crps: false}
filters:
  - class_path: EKF
  - class_path: RRSQRT
    init_args: {rank: &ranks {sweep: [16, 20, 24]}}
  - class_path: RRSQRT
    init_args: {rank: *ranks, inflation: {class_path: TraceRestoring}}
    label: trace
  - class_path: RRSQRT
    init_args: {rank: *ranks, inflation: {class_path: RandomPerturbation}}
    label: random
  - class_path: RRTSQRT
    init_args: {rank: *ranks}
  - class_path: RRTSQRT
    init_args: {rank: *ranks, inflation: {class_path: TraceRestoring}}
    label: trace
  - class_path: RRTSQRT
    init_args: {rank: *ranks, inflation: {class_path: RandomPerturbation}}
    label: random
