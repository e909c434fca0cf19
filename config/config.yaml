# The stochastic heat equation with nonlinear multiplicative noise. It takes a minute or two on two cores.
name: heat                        # results go to results/heat/
seed: 1
paths: 8192                       # Monte Carlo paths per case

equation:                         # dX = diffusivity * X_xx dt + g(t, x, X) dW on (0, 1), Dirichlet
  diffusivity: 0.1
  covariance: l**-2               # q_l, the variance of noise level l
  noise: (1 - u) / (1 + u**2)     # g(t, x, u)
  initial: 4*x*(1 - x)

sweep:                            # every combination of these is a case
  J: [16, 64]                     # solution modes
  L: [8, J]                       # noise levels
  n: [16, 64, 256]                # steps of the finest level
  schedule: [uniform, optimal, dyadic]
  grid: [equidistant, {kind: graded, c_disc: 4}]
  iota: [0, 0.1, 0.2]             # exponents of the norms; for this q, the paper needs them below 1/4
