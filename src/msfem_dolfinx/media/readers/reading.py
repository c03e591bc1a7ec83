"""One file as it is being read: the config's keys, and what there is to tell the user of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.config.source import FileSource
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.volume import Sliceable, Volume

# With these keys, the config itself says what the stored values mean.
VALUE_KEYS = ("transform", "phases")


@dataclass
class Reading:
    """`part` names the array in hand, such as `dataset k`. `in_stack`, the file is one slice."""

    spec: FileCoefficient
    box_dim: int | None
    in_stack: bool = False
    part: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    ignored: set[str] = field(default_factory=set)

    @property
    def path(self) -> Path:
        return self.spec.file

    def __str__(self) -> str:
        return f"{self.path}: {self.part}" if self.part else str(self.path)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self}, line {line}: {cause}" if line else f"{self}: {cause}")

    def warn(self, cause: str) -> None:
        self.warnings.append(f"{self}: {cause}.")

    def ignores(self, name: str) -> bool:
        if is_named := name.casefold() in map(str.casefold, self.spec.ignore):
            self.ignored.add(name.casefold())
        return is_named

    def pass_over(self, name: str, found: str, *keys: str, place: object = None) -> None:
        """Refuse what could change the medium, unless it is ignored or `keys` replace it."""
        if self.ignores(name):
            return
        is_placed = "spacing" in keys and (self.box_dim or isinstance(self.spec, FileSource))
        if not is_placed and all(getattr(self.spec, key, None) is None for key in keys):
            raise InputError(
                f"{place or self}: {found}. That is not applied, and could change the medium; "
                f"{f'set `{keys[0]}`, or ' if keys else ''}write `ignore: [{name}]` to pass it over"
            )
        self.notes.append(f"replaced by the config: {name} ({found})")

    def volume(self, data: Sliceable, kind: str, axes: Sequence[Axis] = ()) -> Volume:
        return array_volume(self, data, kind, self.spec, self.box_dim, axes)
