# A plate with a hole, from a Gmsh file. Heat enters on the left, and leaves through the hole.
name: plate
seed: 1
paths: 256

equation:
  mesh: plate.msh
  boundary:                     # by the mesh's physical groups; the rest has no flux
    inlet: {value: 1}
    hole: {robin: 2}
  diffusivity: 0.5
  correlation: exp(-(r/0.4)**2)
  noise: u/2

statistics:
  observables:
    heat: integral(u)
    behind: at(u, 1.5, 0.5)
  L: 15x15                      # the default would leave out a fifth of the noise
  n: 2000
  times: 10
