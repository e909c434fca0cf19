# Multiplicative noise on the unit square. J and L count modes, in order of eigenvalue.
name: square
seed: 1
paths: 2048

equation:
  domain: square
  diffusivity: 0.02
  covariance: k**-3               # k is the wave number |i|
  noise: (1 - u) / (1 + u**2)
  initial: 16*x*(1 - x)*y*(1 - y)

sweep:
  J: [32, 128]
  n: [16, 64]
  schedule: [uniform, dyadic]
  iota: [0, 0.2]
