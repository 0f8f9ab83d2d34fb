version: 1
description: >-
  Learn to correct the 10 members of a local transform, by the energy score, on Lorenz-96 with every
  fourth state observed every 0.15. The weights serve any size and any number of members.
dtype: float32
define: {size: 40, members: 10}
system:
  dynamics:
    class_path: Lorenz96
    init_args: {size: $size, time_step: 0.03, steps: 5, bounds: [-20.0, 20.0]}
  observation: {class_path: Select, args: [{class_path: range, args: [0, $size, 4]}]}
  observation_noise: 1.0
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: $size, fill: 2.3}}, 13.0]}
truth: {spin_up: 50}
filter:
  class_path: Filter
  init_args:
    propagation: {class_path: Members, args: [$members]}
    analysis:
      class_path: Corrected
      init_args:
        analysis:
          class_path: Local
          args:
            - class_path: FreeTaper
              init_args:
                weights: {class_path: Learned, args: [[1.0, 0.9, 0.6, 0.35, 0.15, 0.06, 0.03, 0.02]]}
                reach: 7.9
        scale: 4.0
model: {loss: energy, learning_rate: 0.03}
data:
  experiments: 16
  steps: 650
  burn_in: 50
  window: 5  # over longer ones, chaos makes the gradient noisy
  test_experiments: 64
trainer: {max_epochs: 10, gradient_clip_val: 1.0, check_val_every_n_epoch: 5, num_sanity_val_steps: 0}
