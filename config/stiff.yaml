# Allen-Cahn with a stiff drift, at steps where the explicit drift blows up.
name: stiff
seed: 1
paths: 512

equation:
  diffusivity: 0.1
  covariance: l**-4
  noise: (2 + cos(u))/10
  drift: 100*(u - u**3)
  initial: 2*sin(pi*x)

sweep:
  integrator: drift-implicit
  J: 24
  n: [8, 32]
  schedule: [uniform, optimal]

convergence:
  integrator: drift-implicit
  J: 24
  n: [256, 512, 1024]   # an order shows only once the steps resolve the drift's rate of 200
  reference: next
