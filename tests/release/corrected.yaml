# tests/data/results-0.3.0-corrected.tar.gz holds what commit a555080 wrote for this study. With the
# small s it lost the variance of the field, and with a drift it let mass through the walls.
name: corrected
paths: 8
equation:
  boundary: neumann
  covariance: l**-2
  noise: s
  drift: a*dx(u*u_x)
  initial: 2 + cos(pi*x)
  end_time: 0.01
statistics:
  s: [1, 1e-6]
  a: [0, 0.1]
  spatial: differences
  J: 4
  n: 4
  times: 1
