# Loads for a store of configs/periodic.yaml:
#   msfem offline configs/periodic.yaml -o stores/periodic
#   msfem online stores/periodic configs/queries/periodic.yaml -o results/loads
queries:
  - name: as stored
  - name: tilted source
    source: x - 2*y
  - name: driven by the boundary
    source: 0
    boundary: {all: {dirichlet: sin(pi*x) * y}}
    quantities:
      centre: {mean: [[0.4, 0.4], [0.6, 0.6]]}
  - name: well
    source: exp(-((x - 0.3)^2 + (y - 0.7)^2) / eps^2) / (pi * eps^2)
    correct: true
