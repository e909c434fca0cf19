# Jentzen and Kloeden, Proc. R. Soc. A 465 (2009): the order 1/3 in cost for white noise.
name: jentzen-kloeden
seed: 1
paths: 512

equation:
  covariance: 1
  drift: u/2

convergence:
  integrator: [implicit-euler, accelerated]
  J: [4, 9, 16, 25]
  n: {implicit-euler: J**2, accelerated: sqrt(J)}
  reference: {J: 1024, n: 1800}
