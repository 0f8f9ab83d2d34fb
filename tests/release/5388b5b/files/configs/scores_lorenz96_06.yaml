version: 1
description: >-
  Sakov, Oliver and Bertino (2012): Lorenz-96, all observed every 0.6 with R = I. A published score.
experiments: 8
steps: 200
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0, time_step: 0.05, steps: 12}}
  observation: {class_path: Select, args: [{class_path: range, args: [40]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, at: [0]}}, 1e-3]}
scores: {burn_in: 34}
filters:
  - class_path: IEnKS
    listed: 0.46
    init_args: {members: 25, inflation: 1.2, rotate: true, lag: 1}
