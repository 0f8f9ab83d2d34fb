version: 1
grid:
  axes:
    lat: {start: 50, stop: 53, step: 1}
    lon: {start: -3, count: 6, step: 1}
  variables: [dye, heat]
units: {dye: mg m-3, heat: K}
clock: {start: 2024-05-01 06:00, step: 1h}
system:
  dynamics: {function: released_model.advance, init_args: {drift: 0.4}}
  process_noise: {std: {dye: 0.1}, length: 90}
  prior: {mean: [2.0, 1.0], std: [1.5, 0.5], length: 120}
  observation_noise: {std: 0.3}
filter:
  class_path: LETKF
  init_args:
    members: 6
    localization: {class_path: GaspariCohn, args: [150.0]}
    inflation: {class_path: AdaptiveStateInflation}
bounds: {dye: [0, null]}
