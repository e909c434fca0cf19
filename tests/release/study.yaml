# tests/data/results-0.1.0.tar.gz holds what commit 329c9ff wrote for this study.
name: kept
seed: 3
paths: 600
equation:
  diffusivity: 0.1
  covariance: l**-3
  noise: 1 + a*sin(u)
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
