"""The config from which an adaptive run starts."""

from __future__ import annotations

from msfem_dolfinx.config import Config


def starting_config(config: Config, adaptive: bool) -> Config:
    return config
