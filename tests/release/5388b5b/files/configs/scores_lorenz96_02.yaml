version: 1
description: >-
  Bocquet and Sakov (2014): Lorenz-96, all observed every 0.2 with R = I. Published scores.
experiments: 8
steps: 300
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0, time_step: 0.05, steps: 4}}
  observation: {class_path: Select, args: [{class_path: range, args: [40]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, at: [0]}}, 1e-3]}
scores: {burn_in: 100}
filters:  # The listed scores of Var4D belong to multiples of I, not of the climatology.
  - class_path: IEnKS
    listed: 0.31
    init_args: {members: 20, lag: 4, finite_size: true}
  - class_path: Var4D
    listed: 0.46
    label: lag=1 background=0.2 I
    init_args:
      lag: 1
      background: 0.2
  - class_path: Var4D
    listed: 0.39
    label: lag=2 background=0.1 I
    init_args:
      lag: 2
      background: 0.1
  - class_path: Var4D
    listed: 0.37
    label: lag=4 background=0.02 I
    init_args:
      lag: 4
      background: 0.02
