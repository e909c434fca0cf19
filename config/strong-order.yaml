# The strong order in time for nonlinear multiplicative noise, which is near 1/2. Every resolution
# is compared with a twice finer one on the same Brownian paths.
name: strong-order
seed: 1
paths: 8192

equation:
  diffusivity: 0.01
  covariance: l**-2
  noise: (1 - u) / (1 + u**2)
  initial: 4*x*(1 - x)

convergence:
  schedule: [uniform, dyadic]
  n: [32, 64, 128, 256, 512]
  J: 16
  L: J
  reference: next
