# The Cahn-Hilliard equation with white noise, by finite differences, as Hong, Jin and Sheng study it.
name: cahn-hilliard
seed: 1
paths: 256

equation:
  boundary: neumann
  length: pi
  end_time: 0.1
  linear: -laplacian(laplacian(u))
  drift: laplacian(u**3 - u)
  noise: 1 + sin(u)/2
  covariance: 1
  initial: cos(x)

convergence:
  spatial: differences
  J: 64
  n: [16, 32, 64, 128, 256]
  reference: next
