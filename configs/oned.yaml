# The paper's 1D example: a coefficient that oscillates ever faster, on 5 elements
parameters: {eps: 0.025}
domain: {box: [0, 1]}
coefficient: 5 + 50*sin(pi*x^2/eps)^2
source: x^2
boundary:
  all: {dirichlet: 0}
coarse: {cells: 5}
fine: {size: eps/20, degree: 1}
basis: {kind: linear}
