version: 1
description: >-
  Wilks (2005): 8 slow states, observed every 0.05 with R = 0.1 I, and 256 fast ones. A published score.
experiments: 8
steps: 500
system:
  dynamics: {class_path: TwoScaleLorenz96, init_args: {time_step: 0.005, steps: 10}}
  observation: {class_path: Select, args: [{class_path: range, args: [8]}]}
  observation_noise: 0.1
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 264, at: [0]}}, 0.01]}
scores: {burn_in: 120}
filters:
  - class_path: EnKFN
    listed: 0.27
    init_args: {members: 20}
