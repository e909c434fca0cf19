# Jentzen and Kloeden, Proc. R. Soc. A 465 (2009): the order 1/3 in cost for white noise.
name: jentzen-kloeden
seed: 1
paths: 256

equation:
  covariance: 1
  drift: u/2

convergence:
  integrator: [implicit-euler, accelerated]
  J: [16, 36, 64]
  n: {implicit-euler: J**2, accelerated: sqrt(J)}
  reference: next
