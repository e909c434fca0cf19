# How close can LHS/RHS come to 1/2? Exact ratios for one mode, which gets all of its noise early
# and so has time to decay. The ratio passes 0.499, and stays under 1/2 on every grid.
name: sharpness
paths: 0                          # exact values alone

equation:
  eigenvalues: [5]
  covariance: [1]
  noise: exp(-20*t)

sweep:
  J: 1
  n: [16, 64, 256, 1024, 4096, 16384]
  grid:
    - equidistant
    - {kind: graded, c_disc: 10}
    - {kind: graded, c_disc: 1000}
    - {kind: jittered, c_disc: 1000}
