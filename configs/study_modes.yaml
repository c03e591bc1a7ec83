# The paper's periodic problem with ever more modes per face, until the fine grid limits the bound
parameters: {eps: 0.1, P: 1.8}
coefficient:
  formula: 1 / ((2 + P*cos(2*pi*(x - 0.5)/eps)) * (2 + P*cos(2*pi*(y - 0.5)/eps)))
  period: eps
source: -1
coarse: {cells: 5}
fine: {size: eps/8}
quantities:
  centre: {mean: [[0.4, 0.4], [0.6, 0.6]]}
study:
  fine.degree: [2, 3]
  basis.modes: [0, 1, 2, 4, 6, 8, 12]
