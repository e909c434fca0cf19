# Auestad, Fuglstad, Jakobsen and Lang: the orders of finite elements rise as the noise gets smoother.
name: auestad
seed: 1
paths: 256

equation:
  covariance: (1 + lam)**(-2*gamma)

convergence:
  gamma: [0, 0.25, 0.5, 0.75]
  spatial: elements
  J: [12, 24, 48]
  n: J**2                  # so the order in time is half of that in space
  reference: next
  axes: [h]
