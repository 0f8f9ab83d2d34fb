version: 1
description: >-
  Learn a free taper and the inflation, for an LETKF of 10 members on Lorenz-96 with
  every fourth state observed every 0.15. learn_localization goes on to ones that follow the flow.
dtype: float32
system:
  dynamics:
    class_path: Lorenz96
    init_args: {size: 40, time_step: 0.03, steps: 5, bounds: [-20.0, 20.0]}
  observation: {class_path: Select, args: [{class_path: range, args: [0, 40, 4]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, fill: 2.3}}, 13.0]}
truth: {spin_up: 50}
filter:
  class_path: LETKF
  init_args:
    members: 10
    localization:
      class_path: FreeTaper
      init_args:
        weights: {class_path: Learned, args: [{class_path: vector, init_args: {size: 10, fill: 0.5}}]}
        reach: 9.9
    inflation: {class_path: Learned, args: [1.0]}
model: {loss: rmse, learning_rate: 0.05}
data:
  experiments: 32
  steps: 650
  burn_in: 50
  window: 6  # over longer ones, chaos makes the gradient noisy
  test_experiments: 64
trainer: {max_epochs: 3, gradient_clip_val: 1.0, check_val_every_n_epoch: 3, num_sanity_val_steps: 0}
