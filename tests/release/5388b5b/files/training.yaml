version: 1
system:
  dynamics: {class_path: torchrrkf.models.lorenz96.Lorenz96, init_args: {size: 6}}
  observation: {class_path: torchrrkf.systems.operators.Select, args: [[0, 2, 3, 5]]}
  process_noise: 0.05
  observation_noise: 0.5
  prior:
    class_path: torchrrkf.systems.covariances.Gaussian
    args: [{class_path: torchrrkf.config.values.vector, args: [6, [0, 3], 3.0, 1.0]}, 0.3]
filter:
  class_path: torchrrkf.filters.ensemble.LETKF
  init_args:
    members: 4
    background: {class_path: Learned, args: [0.3]}
    background_weight: {class_path: Learned, args: [0.4]}
    localization:
      class_path: torchrrkf.steps.localization.taper.GaspariCohn
      args: [{class_path: torchrrkf.systems.settings.Learned, args: [1.5]}]
    inflation:
      - {class_path: torchrrkf.steps.inflation.learned.InnovationInflation, init_args: {hidden: 2}}
      - {class_path: torchrrkf.systems.settings.Learned, args: [1.2]}
model: {loss: rmse, learning_rate: 0.05}
data: {experiments: 2, steps: 7, burn_in: 1, window: 2}
trainer: {accelerator: cpu, max_epochs: 2, num_sanity_val_steps: 0, enable_progress_bar: false}
