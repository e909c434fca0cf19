# Where maximal regularity breaks. On one equidistant grid, the lemma's weight for Crank-Nicolson
# stays at 1/2. With 16 steps on one level and 15 on the other it reaches 15.46, although c_disc = 1.
name: crank-nicolson
paths: 0                          # exact values alone

equation:
  covariance: [1, 1]
  noise: 1 + x                    # it reaches every mode from both levels

sweep:
  integrator: [implicit-euler, exponential-euler, crank-nicolson]
  schedule: [[16, 16], [16, 15]]
  J: [4, 8, 16, 32]
