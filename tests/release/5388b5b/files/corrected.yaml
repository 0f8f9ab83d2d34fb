version: 1
system:
  dynamics: {class_path: Lorenz96, init_args: {size: 6}}
  observation: {class_path: Select, args: [[0, 2, 3, 5]]}
  observation_noise: 0.5
  prior: {class_path: Gaussian, args: [{class_path: vector, args: [6, [0, 3], 3.0, 1.0]}, 0.3]}
filter:
  class_path: Filter
  init_args:
    propagation: {class_path: Members, args: [4]}
    analysis:
      class_path: Corrected
      init_args:
        analysis:
          class_path: Local
          args:
            - class_path: FreeTaper
              args: [{class_path: Learned, args: [[1.0, 0.6, 0.2]]}, 2.5]
        scale: 4.0
        neighbours: 3
        hidden: 3
    inflation: {class_path: RelaxToPriorPerturbations, args: [{class_path: Learned, args: [0.3]}]}
model: {loss: energy, learning_rate: 0.03}
data: {experiments: 2, steps: 5, burn_in: 1, window: 2, validation_experiments: 0}
trainer: {accelerator: cpu, max_epochs: 1, enable_progress_bar: false}
