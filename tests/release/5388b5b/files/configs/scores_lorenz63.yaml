version: 1
description: >-
  Sakov, Oliver and Bertino (2012): Lorenz-63, all observed every 0.25 with R = 2 I. Published scores.
experiments: 32
steps: 500
define: {spin_up: 100}  # of the runs that give the climatology
system:
  dynamics: {class_path: Lorenz63, init_args: {time_step: 0.01, steps: 25}}
  observation: {class_path: Select, args: [[0, 1, 2]]}
  observation_noise: 2.0
  prior: {class_path: Gaussian, args: [[1.509, -1.531, 25.46], 2.0]}
scores: {burn_in: 64}
filters:
  - class_path: Var3D
    listed: 1.04
    label: background=0.1
    init_args:
      background: {class_path: climatology, args: [$system, 0.1], init_args: {spin_up: $spin_up}}
  - class_path: ETKF
    listed: 0.60
    init_args: {members: 10, inflation: 1.02, rotate: true}
  - class_path: EnKFN
    listed: 0.54
    init_args: {members: 10, rotate: true}
  - class_path: IEnKS
    listed: 0.31
    init_args: {members: 10, inflation: 1.02, rotate: true, lag: 1}
  - class_path: ParticleFilter
    listed: 0.28
    init_args: {members: 800, jitter: 0.9, resample_below: 0.2}
