version: 1
description: >-
  Learn R and Q of a random walk by likelihood, from the Nile's annual flow at Aswan, 1871 to 1970
  (Cobb 1978; the public-domain series that statsmodels ships).
system:
  dynamics: {class_path: Linear, args: [[[1.0]]]}
  observation: {class_path: Select, args: [[0]]}
  process_noise: {class_path: Learned, args: [100.0]}
  observation_noise: {class_path: Learned, args: [1000.0]}
  prior: {class_path: Gaussian, args: [[0.0], 1e7]}
filter: {class_path: KF}
model: {loss: likelihood}
data:
  observations: [
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020, 960, 1180,
    799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840, 874, 694, 940, 833,
    701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120, 1100, 832, 764, 821, 768, 845,
    864, 862, 698, 845, 744, 796, 1040, 759, 781, 865, 845, 944, 984, 897, 822, 1010, 771, 676, 649,
    846, 812, 742, 801, 1040, 860, 874, 848, 890, 744, 749, 838, 1050, 918, 986, 797, 923, 975, 815,
    1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740
  ]
# One window holds the whole record, so the gradient is exact and a quasi-Newton method applies.
optimizer: {class_path: LBFGS, init_args: {max_iter: 5, line_search_fn: strong_wolfe}}
trainer: {max_epochs: 6}
