# The stochastic Allen-Cahn equation: its regularity ratios, and its order in time.
name: allen-cahn
seed: 1
paths: 1024

equation:
  boundary: neumann
  diffusivity: 0.002
  drift: u - u**3
  covariance: (1 + k)**-2
  noise: sigma
  initial: cos(3*pi*x) / 4
  end_time: 4
  parameters: {sigma: 0.2}

sweep:
  sigma: [0.1, 0.4]
  J: [32, 64]
  n: [64, 256]
  schedule: [uniform, dyadic]

convergence:
  n: [32, 64, 128, 256]
  J: 32
  functional: integral((1 - u**2)**2) / 4     # the potential energy, for the weak error
  reference: next
