# A cross-section of carbon fibres in epoxy, packed hexagonally; SI units; try `run` and `upscale`
parameters:
  radius: 3.5e-6
  pitch: 9e-6                 # between neighbouring fibres, which makes 55% of the area fibre
  rows: sqrt(3)*pitch         # the height of two rows
domain:
  box: [[0, 0], [pitch, rows]]
# One fibre in the middle, and a quarter of one in each corner
coefficient: >-
  where(hypot(x - pitch/2, y - rows/2) < radius
  or hypot(min(x, pitch - x), min(y, rows - y)) < radius, 5, 0.2)
boundary:                     # by symmetry, no heat crosses the other two sides
  xmin: {dirichlet: 1}
  xmax: {dirichlet: 0}
quantities:
  heat_flow: {flux: xmin}
upscale: {tolerance: 0.02}
