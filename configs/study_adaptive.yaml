# The paper's figure of uniform against adaptive refinement of the coarse mesh, on its 1D example
parameters: {eps: 0.025}
domain: {box: [0, 1]}
coefficient: 5 + 50*sin(pi*x^2/eps)^2
source: x^2
coarse: {cells: 5}
fine: {size: eps/320, degree: 1}   # so fine that the elements' size decides the error
basis: {kind: linear}
study:
  cases:
    - {name: uniform, coarse.cells: 5}
    - {name: uniform, coarse.cells: 10}
    - {name: uniform, coarse.cells: 20}
    - {name: uniform, coarse.cells: 40}
    - {name: uniform, coarse.cells: 80}
    - {name: adaptive, fine: null, adapt: {strategy: paper, tolerance: 0.03, scale: eps}}
