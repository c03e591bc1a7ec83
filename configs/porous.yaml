# The tortuosity of the pores between overlapping grains, from a TIFF stack; run it with `upscale`
coefficient:
  file: porous.tif        # 32 slices, made by scripts/make_porous.py
  phases: {0: 1, 255: 0}  # the pores (black) conduct, and the grains (white) are voids
  spacing: 1e-6
upscale: {conditions: fixed}
