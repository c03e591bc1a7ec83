# The paper's fibre example: rings of oscillation around a fibre, with no period
parameters:
  P: 1.8
  w: 20
  eps: 0.2
  eps0: eps/w  # the shortest wavelength
domain: {box: [[0, 0], [1, 1]]}
coefficient: 2 + P*cos(2*pi*tanh(w*(hypot(x - 0.5, y - 0.5) - 0.3))/eps)
source: -1
boundary:
  all: {dirichlet: (x - 0.5)^2 + (y - 0.5)^2}
coarse: {cells: [5, 5]}
fine: {size: eps0/5, degree: 1}
basis: {kind: linear}
