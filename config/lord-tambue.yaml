# Lord and Tambue: exponential integrators for advection, diffusion and reaction in a layered medium.
name: lord-tambue
seed: 1
paths: 128

equation:
  domain: rectangle
  length: [1, 0.6]
  boundary: {left: {value: 1}}     # the inflow; there is no diffusive flux elsewhere
  # The middle layer conducts five times as well as the outer ones.
  linear: dx((1 + 4*(abs(y - 0.3) < 0.12))*u_x)/200 + dy((1 + 4*(abs(y - 0.3) < 0.12))*u_y)/200 - (1 + 4*(abs(y - 0.3) < 0.12))*u_x/5
  drift: -u/(1 + u**2)
  noise: sin(u)/2
  covariance: l**-1.5

convergence:
  integrator: [etd, implicit-euler]
  spatial: elements
  J: 100
  L: 64
  n: [8, 16, 32]
  reference: next
