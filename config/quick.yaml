# A small sweep that takes seconds. Its noise is affine in u, so every ratio has an exact value too.
name: quick                       # results go to results/quick/
seed: 1
paths: 1024                       # Monte Carlo paths per case; 0 for exact values alone

equation:                         # dX = (diffusivity * X_xx + f) dt + g(t, x, X) dW, X(0) = initial
  domain: interval                # or square, cube, sphere
  diffusivity: 0.1
  covariance: l**-2               # q_l, the variance of noise level l: a formula or a list
  noise: 1 + u/4                  # g(t, x, u)
  initial: 4*x*(1 - x)
  # drift: u - u**3               # f(t, x, u)

sweep:                            # every combination of these is a case
  J: [8, 16]                      # solution modes
  L: J                            # noise levels; one value needs no list
  n: [16, 64]                     # steps of the finest level
  schedule: [uniform, optimal]    # steps by level; also dyadic, or a formula in n, l and q
  grid: equidistant               # or {kind: graded, c_disc: 4}, {kind: jittered, c_disc: 4}
  iota: [0, 0.2]                  # exponents of the norms
