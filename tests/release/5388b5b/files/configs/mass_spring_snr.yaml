version: 1
description: The mass-spring chain at a set signal-to-noise ratio (Barrero, Bernstein and De Moor).
experiments: 64
steps: 500
define:
  decibels: 6.0  # the paper's other case is --define.decibels 1.0
  # Mean squares of the 25th mass's velocity and position, in the steady response to the input.
  signal_power: {class_path: numpy.array, args: [[2.2323, 8.9951]]}
  ratio: {class_path: math.pow, args: [10.0, {class_path: operator.mul, args: [0.1, $decibels]}]}
system:
  dynamics: {class_path: MassSpring, init_args: {masses: 50}}
  observation: {class_path: Select, init_args: {indices: [24, 74]}}
  process_noise: 0.001
  observation_noise:
    class_path: Diagonal
    args: [{class_path: operator.truediv, args: [$signal_power, $ratio]}]
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [100]}, 0.001]}
inputs: {class_path: $system.dynamics.sine_input, args: [$steps]}
scores:
  crps: false
  regions:  # the masses of the paper's figures, which count from 1
    velocity 2: [1]
    velocity 10: [9]
    velocity 15: [14]
    velocity 25: [24]
    position 15: [64]
    position 25: [74]
filters:
  - class_path: KF
  - class_path: SLKF
    init_args:
      injection:
        class_path: GaussianBumps
        init_args: {coordinates: $system.dynamics.coordinates, centres: [24], width: 2.0, variables: 2}
