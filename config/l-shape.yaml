# The corner of an L-shape holds the order in H¹ below 1 for both degrees. It falls towards 2/3.
name: l-shape
seed: 1
paths: 128

equation:
  domain: l-shape
  drift: 1
  noise: 0.1
  covariance: l**-4

convergence:
  spatial: [elements, quadratic-elements]
  refinements: [3, 4, 5]
  L: 8
  n: 16
  sobolev: 1
  reference: next
