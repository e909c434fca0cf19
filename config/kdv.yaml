# Woodfield and Lobbe's Korteweg-de Vries equation with transport noise that does not commute.
name: kdv
seed: 1
paths: 104

equation:
  boundary: periodic
  end_time: 0.5     # theirs is 4, which needs about a million steps of this scheme
  linear: -2e-5*u_xxx
  drift: -dx(u**2)/2
  noise: -u
  noise_form: divergence
  noise_modes: [0.01*sin(2*pi*x), 0.01*sin(4*pi*x)/2, 0.01*sin(6*pi*x)/3]
  calculus: stratonovich
  initial: exp(-(x - 1/2)**2/0.02)

convergence:
  integrator: heun
  J: 255x
  n: [4096, 6144, 8192]
  reference: next
