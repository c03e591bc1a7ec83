# The paper's periodic example: 25 x 25 periods on 5 x 5 elements
parameters: {eps: 0.04, P: 1.8}
domain: {box: [[0, 0], [1, 1]]}
coefficient:
  formula: 1 / ((2 + P*cos(2*pi*(x - 0.5)/eps)) * (2 + P*cos(2*pi*(y - 0.5)/eps)))
  period: eps
source: -1
boundary:
  all: {dirichlet: 0}
coarse: {cells: [5, 5]}
fine: {size: eps/3, degree: 1}
basis: {kind: linear}
