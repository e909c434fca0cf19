# Milstein's order 1 beside Euler's 1/2, on the same Brownian paths.
name: milstein
seed: 1
paths: 2048

equation:
  diffusivity: 0.01
  covariance: l**-4
  noise: cos(u)
  drift: 1 - u
  initial: 4*x*(1 - x)

convergence:
  integrator: [implicit-euler, exponential-euler, milstein]
  n: [32, 64, 128, 256]
  J: 8
  reference: next
