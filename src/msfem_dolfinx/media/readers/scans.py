"""NIfTI, Analyze and MRC. nibabel and mrcfile read the headers; the voxels are read by block."""

from dataclasses import replace
from pathlib import Path

import mrcfile
import nibabel
import numpy as np

from msfem_dolfinx.media.readers.axes import Axis, axes_along
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, decoding


def read_nifti(reading: Reading) -> Volume:
    with decoding(reading, "NIfTI or Analyze file"):
        image = nibabel.load(reading.path)
        header, stored = image.header, image.dataobj
        data = open_flat(Path(stored.file_like), stored.shape[::-1], stored.dtype, stored.offset)
        # Without either code nibabel would mirror x, where the standard gives no direction.
        is_placed = header.get("sform_code") or header.get("qform_code")
        affine = image.affine if is_placed else np.diag([*header["pixdim"][1:4], 1])
        affine = affine.astype(np.float32).astype(str).astype(float)  # the decimals as typed
        unit = header.get_xyzt_units()[0].replace("unknown", "") if "xyzt_units" in header else ""
        axes = axes_along(reading, affine[:3, :3].T, affine[:3, 3], unit or None)
    axes = [*axes, Axis("time"), *[Axis("channel")] * 3][: len(data.shape)]
    volume = reading.volume(data, f"NIfTI, {data.dtype.name}", axes[::-1])
    return replace(volume, scale=float(stored.slope), offset=float(stored.inter))


def read_mrc(reading: Reading) -> Volume:
    with decoding(reading, "MRC file"), mrcfile.open(reading.path, header_only=True) as file:
        header = file.header
        if not set(header.cellb.item()) <= {0, 90}:
            raise reading.error("the grid is sheared; resample it onto perpendicular axes")
        dtype = mrcfile.utils.data_dtype_from_header(header)
        # The standard's bytes are signed. Older ones are not, which IMOD's flags or the range show.
        imod = header.tobytes()[152:157]
        if dtype == np.int8 and ((imod[:4] == b"IMOD" and imod[4] % 2 == 0) or header.dmax > 127):
            dtype = np.dtype(np.uint8)
        shape = mrcfile.utils.data_shape_from_header(header)
        data = open_flat(reading.path, shape, dtype, header.nbytes + int(header.nsymbt), exact=True)
        letters = [{1: "x", 2: "y", 3: "z"}[int(header[key])] for key in ("maps", "mapr", "mapc")]
        with np.errstate(all="ignore"):
            axes = [Axis(key, float(str(file.voxel_size[key][()])), "angstrom") for key in letters]
    return reading.volume(data, f"MRC, {dtype.name}", [Axis("time"), *axes][-len(shape) :])
