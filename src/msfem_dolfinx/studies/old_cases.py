"""The cases that earlier releases finished: how to recognise them, and which to trust."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from msfem_dolfinx.config import Config
from msfem_dolfinx.mesh.curved_cells import straightened
from msfem_dolfinx.studies.identity import Identities

_PROVED_SINCE = 3
# The keys whose default values entered a case's identity. The second release added `sharpen`.
_COUNTED = {
    *("parameters", "domain", "remove", "slits", "names", "crop", "quantities", "coarse"),
    *("fine", "assembly", "basis", "kind", "test", "estimator", "flux", "local", "lower"),
    *("solver", "petsc", "strategy", "gamma", "max_iterations", "upscale", "conditions"),
    *("store", "degree", "output", "fields", "pictures"),
}


class OldIdentities:
    """Names configs as each earlier release did."""

    def __init__(self) -> None:
        self._releases = Identities(_COUNTED), Identities({*_COUNTED, "sharpen"})

    def of(self, config: Config) -> list[str]:
        return [names.of_result(config) for names in self._releases]


def is_sound_case(summary: Mapping[str, Any]) -> bool:
    """Whether a study may keep a finished case. Old ones hold too little to be checked."""
    if straightened(summary["warnings"]):
        return False
    if summary["study_case"].get("version", 1) >= _PROVED_SINCE:
        return True
    config = summary["config"]
    is_upscale_by_flux = "effective" in summary and config["upscale"]["conditions"] == "flux"
    has_robin = any("robin" in condition for condition in config["boundary"].values())
    return (
        summary["guarantee"] == "strict"
        and summary.get("conducting_fraction", 1) == 1
        and not is_upscale_by_flux  # its allowance could fail at extreme contrast
        and not (has_robin and config["adapt"])  # the layer could swamp the tolerance
    )
