# The same for exact values.
name: exact
seed: 3
paths: 0
equation:
  diffusivity: 0.1
  covariance: l**-3
  noise: 1 + a*t
  initial: 4*x*(1 - x)
  end_time: 0.7
  parameters: {a: 0.5}
sweep:
  J: 4
  n: 6
  schedule: [uniform, optimal]
  iota: [0, 0.25]
convergence:
  J: 3
  n: [3, 5]
  schedule: optimal
  grid: {kind: jittered, c_disc: 2}
