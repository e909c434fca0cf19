# Additive noise of two smoothnesses: Monte Carlo beside the exact ratio in every case.
name: additive
seed: 1
paths: 2048

equation:
  diffusivity: 0.1
  covariance: l**-gamma
  noise: 1
  initial: sin(pi*x)

sweep:
  gamma: [2, 4]                   # a parameter of the formulas, swept like J
  J: [16, 128]
  L: J
  n: [32, 256]
  schedule: [uniform, optimal, dyadic]
  grid: [equidistant, {kind: jittered, c_disc: 3}]
  iota: [0, 0.2]
