# Lord, Powell and Shardlow, Example 10.43: the order in space for the Nagumo equation.
name: lps-nagumo-space
seed: 1
paths: 120

equation:
  diffusivity: 0.001
  covariance: l**-3.001
  drift: u*(1 - u)*(u + 1/2)
  noise: u*(1 - u)/2
  initial: exp(-(x - 1/2)**2/0.001)

convergence:
  spatial: elements
  J: [16, 32, 64, 128, 256]
  n: 10000
  reference: {J: 512}
