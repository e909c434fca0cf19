# What non-uniform steps are for. Each level crowds its nodes towards the end at its own rate. For the
# error at the end, the order in cost rises from 1/6 to 1/2 for white noise, and to 1 for q = l^-2.
name: terminal

equation:
  covariance: l**-gamma

convergence:
  gamma: [0, 2]
  schedule: [uniform, terminal]
  grid: {uniform: equidistant, terminal: terminal}
  cost:                           # budgets of Brownian increments; n, L and J are chosen for each
    uniform: [100, 1000, 10000, 100000, 2500000]
    terminal: [30, 100, 300, 1000, 3000]
  error: final
