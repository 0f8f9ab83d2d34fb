version: 1
description: >-
  Learn a taper, and an inflation that follows the flow, for an LETKF of 12 members on the ocean of `qg`.
dtype: float32
define:
  model: {class_path: QG}
  from_rest:
    class_path: System
    init_args:
      dynamics: $model
      observation: {class_path: Select, args: [[0]]}
      observation_noise: 1.0
      prior: {class_path: Gaussian, args: [{class_path: vector, args: [$model.size]}]}
  climate:
    class_path: snapshots
    init_args: {system: $from_rest, count: 12, every: 40, spin_up: 700}
system:
  dynamics: $model
  observation:
    class_path: $model.grid.sensors
    args: [{class_path: $model.tracks, init_args: {steps: 300, count: 300}}]
  observation_noise: 4.0
  prior: {class_path: Ensemble, args: [$climate]}
truth: {spin_up: 300}  # from a draw of its own, until it has forgotten the members
filter:
  class_path: LETKF
  init_args:
    stride: 4
    localization:
      class_path: FreeTaper
      init_args:
        weights: {class_path: Learned, args: [[1.0, 0.7, 0.4, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005]]}
        reach: 0.25
    inflation:
      - 1.04
      - class_path: FlowInflation
        # Without the limit it steepens the jets of a distant start, until the model overflows.
        init_args: {coordinates: $model.coordinates, scale: 4.0, neighbours: 5, hidden: 16, limit: 1.1}
model: {loss: fair_crps, learning_rate: 0.02}
data:
  experiments: 2
  steps: 200
  burn_in: 10  # short, so that it also learns to find a truth that is still far away
  window: 1  # The gradient is that of the analysis alone, so the ocean runs in C++.
  validation_experiments: 0
  test_experiments: 32
  test_steps: 300
trainer: {max_epochs: 6, gradient_clip_val: 0.1}
