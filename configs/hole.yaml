# Heat flow through a woven plate with a hole in a layered collar, on triangles from Gmsh
parameters: {eps: 0.1}
domain:
  mesh: hole.msh
coefficient:
  regions:
    plate: (1.2 + sin(2*pi*x/eps)) * (1.2 + sin(2*pi*y/eps))
    collar: 6 + 5*cos(2*pi*hypot(x - 0.8, y - 0.5)/(0.7*eps))
boundary:                 # the hole and the two long sides are insulated
  left: {dirichlet: 1}
  right: {dirichlet: 0}
fine: {cells: 6, degree: 2}
quantities:
  heat_flow: {flux: left}
  behind_hole: {mean: [[1.2, 0.4], [1.4, 0.6]]}
adapt: {tolerance: 0.05}
