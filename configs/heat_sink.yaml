# A chip that heats an aluminium heat sink, whose fins are cooled by air; SI units, per metre of depth
parameters: {mm: 1e-3, air: 293.15}
domain:
  box: [[0, 0], [28*mm, 20*mm]]
  remove:                   # the channels between four fins
    left: [[4*mm, 8*mm], [8*mm, 20*mm]]
    middle: [[12*mm, 8*mm], [16*mm, 20*mm]]
    right: [[20*mm, 8*mm], [24*mm, 20*mm]]
# Silicon, set in a circuit board below the aluminium
coefficient: where(y > 4*mm, 200, where(8*mm < x < 20*mm, 150, 0.3))
source: where(y < 4*mm and 8*mm < x < 20*mm, 5e6, 0)
boundary:
  ymin: {robin: {coefficient: 5, ambient: air}}               # still air below the board
  all: {robin: {coefficient: 25 + 2500*y, ambient: air}}      # the fan reaches the tips best
coarse: {cells: [7, 5]}
fine: {cells: 8, degree: 2}
quantities:
  chip: {mean: [[8*mm, 0], [20*mm, 4*mm]]}
  tips: {mean: ymax}
  channels: {flux: [left, middle, right]}
  total: {flux: all}
