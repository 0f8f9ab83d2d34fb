version: 1
description: >-
  SSQRTKF (Barrero and De Moor 2004) takes a slight process noise for none, as Gillijns, Bernstein and
  De Moor (2006) suggest in section 4. The paper does not run it: the experiment is this project's own.
experiments: 16
steps: 600
define:
  variance: 1.0e-6  # of the process noise, in every fourth state
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 40, forcing: 8.0, time_step: 0.05}}
  observation: {class_path: Select, args: [{class_path: range, args: [0, 40, 2]}]}
  observation_noise: 0.1
  process_noise:
    class_path: Diagonal
    args: [{class_path: vector, args: [40, {class_path: range, args: [0, 40, 4]}, $variance]}]
  prior: {class_path: Gaussian, args: [{class_path: vector, init_args: {size: 40, at: [0]}}, 1e-3]}
scores: {burn_in: 200, crps: false}
filters:
  - class_path: RRSQRT
    init_args: &settings {rank: 24, inflation: 1.02}  # the inflation covers the nonlinearity
  - class_path: SSQRTKF
    init_args: *settings
    system: {process_noise: 0.0}
