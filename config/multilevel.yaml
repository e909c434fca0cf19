# Two expectations for the Allen-Cahn equation by multilevel Monte Carlo, which chooses the levels
# and the paths by itself.
name: multilevel
seed: 1

equation:
  diffusivity: 0.1
  covariance: l**-2
  drift: u - u**3
  noise: cos(u)/2
  initial: 4*x*(1 - x)

expectation:
  functional: [norm**2, integral(x*u)]
  tolerance: 0.002                # the root mean square error
