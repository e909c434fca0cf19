# Lord, Powell and Shardlow, Example 10.43: the order in time for the Nagumo equation.
name: lps-nagumo
seed: 1
paths: 128

equation:
  diffusivity: 0.001
  covariance: l**-3.001
  drift: u*(1 - u)*(u + 1/2)
  noise: u*(1 - u)/2
  initial: exp(-(x - 1/2)**2/0.001)

convergence:
  J: 64
  n: [200, 500, 1000, 2000]
  reference: next
