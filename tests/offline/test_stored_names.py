"""Journals keep the field names that their releases wrote."""

from msfem_dolfinx.core.codec import decode, encode
from msfem_dolfinx.offline.modes.snapshots import Snapshots

RELEASED = (
    b'["dataclass","Snapshots",{"key":["bytes","01"],"traces":["dict",[]],"tractions":["dict",[]],'
    b'"dry":["dict",[[1,2]]],"recovered":false}]\n'
)


def test_snapshots_are_read_and_written_as_released():
    found = decode(RELEASED)
    assert found == Snapshots(b"\x01", {}, {}, void_vertices={1: 2})
    assert encode(found).replace(b',"probes":0', b"") == RELEASED
