# Multiplicative noise on the unit sphere. The harmonics up to degree k are (k + 1)^2 modes.
name: sphere
seed: 1
paths: 512

equation:
  domain: sphere
  diffusivity: 0.05
  covariance: (1 + k)**-3         # k is the degree
  noise: cos(u)
  initial: z

sweep:
  J: [64, 256]                    # degrees 7 and 15
  n: [16, 64]
  schedule: [uniform, dyadic]
  iota: [0, 0.2]
