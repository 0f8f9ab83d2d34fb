version: 1
description: Learn the inflation of an ETKF on the standard Lorenz-96 test, starting far too high.
dtype: float32
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40}}
  observation: {class_path: Select, args: [{class_path: range, args: [40]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, at: [0]}}, 1e-3]}
filter:
  class_path: ETKF
  init_args:
    members: 24
    inflation: {class_path: Learned, args: [1.3]}
model:
  loss: rmse
  learning_rate: 0.005  # the best value is close to those that lose the truth, so steps are small
  loss_limit: 1.0  # worse than the observations alone: the truth is lost
data:
  experiments: 8
  steps: 1000
  burn_in: 200
  # Too little inflation does its harm slowly, so a short window would not see it.
  window: 50
  test_experiments: 32
trainer: {max_epochs: 8, gradient_clip_val: 1.0, check_val_every_n_epoch: 4, num_sanity_val_steps: 0}
