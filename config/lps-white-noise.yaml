# Lord, Powell and Shardlow, Example 10.31: E|u(T)|^2 for white noise, by finite differences.
# The column `value` holds it. There are J + 1 cells.
name: lps-white-noise

equation:
  diffusivity: 0.1
  covariance: 1
  end_time: 0.1

convergence:
  spatial: [differences, spectral]
  J: [15, 31, 63]
  n: (J + 1)**2/4
  errors: weak
