# The bound on a disc, whose rim is held at given values and whose diffusivity varies.
name: disc
seed: 1
paths: 1024

equation:
  domain: disc
  boundary: {value: x*y}
  diffusivity: 0.1*(1 + x**2)
  covariance: l**-2        # of the modes of the bounding square
  noise: cos(u)
  initial: x*y

sweep:
  refinements: [2, 3]      # how often every edge of the first mesh is halved
  n: [16, 64]
  schedule: [uniform, dyadic]
  iota: [0, 0.5]
