# Uniform against non-uniform steps for q = l^-4, with exact errors. Against cost, the integrated
# error has the slopes 0.4236 (uniform, limit 5/12) and 0.4905 (optimal, limit 1/2).
name: schedules

equation:
  diffusivity: 0.01
  covariance: l**-4

convergence:
  schedule: [uniform, optimal]
  n: [256, 1024, 4096, 16384]
  L:                              # each schedule with the truncation that suits it
    uniform: 2*n**(1/5)
    optimal: sqrt(n)
  J: L
  error: integrated
