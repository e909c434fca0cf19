# tests/data/results-0.3.0-corrected.tar.gz holds what commit a555080 wrote for this study. With the
# smaller s, the implicit steps left b unsolved, which the one observable does not show.
name: small-field
paths: 8
equation:
  boundary: neumann
  fields: [a, b]
  noise: 0
  covariance: 1
  drift: {a: -a**3, b: -20*b**3/s**2}
  initial: {a: 1, b: s*(1 + cos(pi*x))}
statistics: {s: [1, 1e-12], integrator: drift-implicit, J: 8, n: 4, times: 1}
