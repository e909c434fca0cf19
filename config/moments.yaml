# Do the ratios of higher moments, and that of the maximum in time, stay bounded as J, n and c_disc grow?
name: moments
seed: 1
paths: 2048

equation:
  diffusivity: 0.1
  covariance: l**-2
  noise: cos(u)
  initial: 4*x*(1 - x)

sweep:
  J: [4, 16, 64]
  n: [16, 64, 256]
  schedule: [uniform, optimal]
  grid: [equidistant, {kind: graded, c_disc: 8}, {kind: graded, c_disc: 64}]
  moment: [2, 4, 6]
  maximal: true
