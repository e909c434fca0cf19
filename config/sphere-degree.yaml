# The exact error in space on the sphere, up to the degree 1,024. For q = k^-3 its order is 3/2.
name: sphere-degree

equation:
  domain: sphere
  covariance: (k > 0)*k**-3

convergence:
  integrator: accelerated           # exact in time
  degree: [16, 64, 256, 1024]
  n: 1
