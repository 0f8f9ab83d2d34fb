version: 1
description: >-
  Learn both columns of Γ for SLKF on the mass-spring chain, from Gaussian bumps of width 1. At full
  rank, with the true Q and R and no inflation, the filter's own variance is its expected error.
define:
  bumps:
    class_path: GaussianBumps
    init_args: {coordinates: $system.dynamics.coordinates, centres: [24], width: 1.0, variables: 2}
system:
  dynamics: {class_path: MassSpring, init_args: {masses: 50}}
  observation: {class_path: Select, init_args: {indices: [24, 74]}}
  process_noise: 0.001
  observation_noise: 0.1
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [100]}, 0.001]}
inputs: {class_path: $system.dynamics.sine_input, args: [4000]}
filter:
  class_path: SLKF
  init_args:
    injection:
      class_path: Learned
      args: [{class_path: $bumps.forward, args: [$system.prior.mean]}]
model: {loss: variance, learning_rate: 0.02}
data:
  experiments: 1  # the variance does not depend on the data
  steps: 4000
  burn_in: 3000  # it is steady to four digits only by then
  window: 4
  validation_experiments: 0
  test_experiments: 32
trainer: {max_epochs: 1, gradient_clip_val: 1.0}
