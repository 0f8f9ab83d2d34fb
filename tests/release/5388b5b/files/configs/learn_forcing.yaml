version: 1
description: Learn the forcing of Lorenz-96, which is 8, from the observations alone.
dtype: float32
system:
  dynamics:
    class_path: Lorenz96
    init_args: {size: 40, forcing: {class_path: Learned, args: [4.0]}}
  observation: {class_path: Select, args: [{class_path: range, args: [40]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, fill: 2.3}}, 13.0]}
truth:
  spin_up: 100
  system:
    dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0}}
filter:
  class_path: LETKF
  init_args:
    members: 10
    localization: {class_path: GaspariCohn, args: [4.0]}
    inflation: 1.1  # enough to follow the truth with a wrong model
model: {loss: likelihood, learning_rate: 0.15}
data: {experiments: 8, steps: 650, burn_in: 50, window: 10, test_experiments: 32}
trainer: {max_epochs: 2, gradient_clip_val: 1.0, check_val_every_n_epoch: 2, num_sanity_val_steps: 0}
