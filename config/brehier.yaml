# Bréhier, Cohen and Ulander, M2AN 58 (2024): a splitting that keeps the paths positive.
name: brehier
seed: 1
paths: 512

equation:
  covariance: 1
  noise: u
  initial: sin(pi*x)
  end_time: 0.5

convergence:
  integrator: splitting
  spatial: differences
  J: [15, 31, 63]
  n: (J + 1)**2/4
  errors: largest
  reference: next
  axes: dt
