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
    uniform: [2500, 25000, 250000, 2500000]
    terminal: [700, 1500, 3500, 8000]
  error: final
