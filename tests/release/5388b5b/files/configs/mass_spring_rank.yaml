version: 1
description: >-
  The square-root SLKF at reduced rank, on the chain of mass_spring (Barrero, Bernstein and De Moor,
  sections III and IV). The paper does not give its rank.
experiments: 256
steps: 1000
system:
  dynamics: {class_path: MassSpring, init_args: {masses: 50}}
  observation: {class_path: Select, init_args: {indices: [24, 74]}}  # of the 25th mass
  process_noise: 0.001
  observation_noise: 0.1
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [100]}, 0.001]}
inputs: {class_path: $system.dynamics.sine_input, args: [$steps]}
define:
  injection:
    class_path: GaussianBumps
    init_args: {coordinates: $system.dynamics.coordinates, centres: [24], width: 2.0, variables: 2}
scores:
  burn_in: 500
  crps: false
  regions: {near: [22, 23, 24, 25, 26, 72, 73, 74, 75, 76]}  # masses 23 to 27
filters:
  - class_path: KF
  - class_path: SLKF
    init_args: {injection: $injection}
  - class_path: SqrtSLKF
    init_args: {injection: $injection, rank: {sweep: [100, 50, 20, 10, 5]}}
