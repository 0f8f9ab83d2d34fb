version: 1
description: Lorenz's model II, filtered in a subspace of 20 modes (Ocran 2017, section 6.2).
experiments: 4
steps: 400
define:
  model:  # two steps of 0.025 from one observation to the next
    class_path: Lorenz2
    init_args: &model {size: 240, smoothing: 37, forcing: 14.0, time_step: 0.025, steps: 2}
  sensors: {class_path: Select, init_args: {indices: {class_path: range, args: [0, 240, 10]}}}
  at_rest: {class_path: Gaussian, args: [{class_path: vector, args: [240]}, 1.0]}
  climate:
    class_path: snapshots
    init_args:
      system:
        class_path: System
        init_args: {dynamics: $model, observation: $sensors, observation_noise: 1.0, prior: $at_rest}
      count: 600
      every: 2
      spin_up: 200
  modes: {class_path: principal_components, init_args: {snapshots: $climate, rank: 20}}
  generator: {class_path: numpy.random.default_rng, args: [0]}
  true_forcing: {class_path: $generator.normal, args: [14.0, 0.14, 240]}  # each 1% in error
system:
  dynamics: $model
  observation: $sensors
  # The thesis gives neither noise.
  observation_noise: 1.0
  process_noise: 0.003
  # The truths start near the last snapshot, so the basis has seen none of their states.
  prior: {class_path: Gaussian, args: [$climate.599, 1.0]}
truth:
  system:
    dynamics:
      class_path: Lorenz2
      init_args: {<<: *model, forcing: {class_path: PerState, args: [$true_forcing]}}
    process_noise: null
scores: {burn_in: 100}
filters:
  - class_path: EKF
  - {class_path: SubspaceKF, init_args: {basis: $modes.basis}, label: rank=20}
  - class_path: SubspaceEnKF
    init_args: {basis: $modes.basis, members: {sweep: [20, 10]}, seed: 1}
    # Drawing few members afresh each cycle shrinks the covariance, and only Q makes up for it.
    system: {process_noise: {sweep: [0.003, 0.03, 0.1]}}
    label: rank=20
