# The paper's crack example: a periodic medium with a slit from its centre to its right side
parameters: {eps: 0.04}
domain:
  box: [[0, 0], [1, 1]]
  slits: {crack: [[0.5, 0.5], [1, 0.5]]}
coefficient:
  formula: 64/(9*sqrt(17)) * (sin(2*pi*(x - 0.5)/eps) + 9/8) * (cos(2*pi*(y - 0.5)/eps) + 9/8)
  period: eps
source: 0
boundary:
  all:
    # The homogenized solution sqrt(r) sin(theta/2) about the tip, which is 0 on both lips.
    dirichlet: sqrt((hypot(x - 0.5, y - 0.5) - (x - 0.5))/2)
coarse: {cells: [8, 8]}
fine: {size: eps/3, degree: 1}
basis: {kind: linear}
