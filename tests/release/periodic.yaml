# The same for a study that 563559f got wrong where the grid has an even number of points.
name: periodic
seed: 3
paths: 40
equation:
  boundary: periodic
  diffusivity: 0.1
  covariance: 1
sweep:
  J: [4, 5]
  n: 6
  spatial: differences
convergence:
  J: [4, 5]
  n: 6
  spatial: differences
