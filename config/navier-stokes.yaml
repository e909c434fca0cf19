# The vorticity u of a forced flow on the periodic unit square, as SPDEBench samples it.
name: navier-stokes
seed: 1
paths: 0     # the ratio is exact, and the report draws a sample

equation:
  domain: square
  boundary: periodic
  end_time: 12
  diffusivity: 1e-4
  drift: dy(inverse_laplacian(u))*u_x - dx(inverse_laplacian(u))*u_y + 0.1*(sin(2*pi*(x + y)) + cos(2*pi*(x + y)))
  noise: 0.005
  covariance: (k > 0)*exp(-0.005*(2*pi*k)**2)
  initial_covariance: (k > 0)*7**3*((2*pi*k)**2 + 49)**-2.5

sweep:
  J: 64x64
  n: 6000
