version: 1
description: A chain of 50 masses, measured at the 25th (Barrero, Bernstein and De Moor, section IV).
experiments: 256
steps: 3000  # the variances are steady to four digits only by then
system:
  dynamics: {class_path: MassSpring, init_args: {masses: 50}}
  observation: {class_path: Select, init_args: {indices: [24, 74]}}  # its velocity and position
  # The paper gives only signal-to-noise ratios: for those, see mass_spring_snr.
  process_noise: 0.001
  observation_noise: 0.1
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [100]}, 0.001]}
inputs: {class_path: $system.dynamics.sine_input, args: [$steps]}
scores: {burn_in: 1500, crps: false}
filters:
  - class_path: KF
  - class_path: SLKF
    init_args:
      injection:  # one column on the velocities and one on the positions
        class_path: GaussianBumps
        init_args:
          coordinates: $system.dynamics.coordinates
          centres: [24]
          width: {sweep: [1.0, 2.0, 8.0], batched: false}
          variables: 2
