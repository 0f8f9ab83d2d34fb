version: 1
description: Names each class and function by the module that defined it.
experiments: 2
steps: 6
window: 3
compile: false
save_states: true
define:
  start: {class_path: torchrrkf.config.values.vector, args: [6, [0, 3], 3.0, 1.0]}
system:
  dynamics: {class_path: torchrrkf.models.lorenz96.Lorenz96, init_args: {size: 6}}
  observation: {class_path: torchrrkf.systems.operators.Select, args: [[0, 2, 3, 5]]}
  process_noise: 0.05
  observation_noise: 0.5
  prior: {class_path: torchrrkf.systems.covariances.Gaussian, args: [$start, 0.3]}
truth: {spin_up: 2, system: {process_noise: 0.02}}
scores: {burn_in: 1, regions: {west: [0, 1]}}
filters:
  - class_path: torchrrkf.filters.adjustment.EAKF
    init_args:
      members: 4
      localization: {class_path: torchrrkf.steps.localization.taper.GaspariCohn, args: [1.5]}
      inflation: {class_path: torchrrkf.steps.inflation.each_state.AdaptiveStateInflation}
  - class_path: ETKF
    init_args: {members: 4, inflation: {sweep: [1.02, 1.1]}}
  - class_path: torchrrkf.filters.iterative.IEnKS
    init_args: {members: 4, lag: 2, iterations: 2}
  - class_path: torchrrkf.engine.filter.Filter
    init_args:
      propagation: {class_path: torchrrkf.steps.propagation.particles.Particles, args: [12]}
      analysis: {class_path: torchrrkf.steps.analysis.reweighting.Reweighting}
    system: {process_noise: 0.1}
    label: from parts
