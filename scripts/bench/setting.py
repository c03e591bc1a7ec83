"""What every benchmark case is given."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import msfem_dolfinx as msfem
from bench import media, rival
from bench.measure import Measured, measure, resident_bytes


@dataclass(frozen=True)
class Setting:
    """`shrink` divides the edge of every generated medium, for a quick trial."""

    comm: MPI.Intracomm
    scratch: Path
    data: Path | None
    shrink: int

    def medium(self, size: int, dim: int, period: int | None = None) -> Path:
        return media.log_normal(self.comm, self.scratch, size // self.shrink, dim, period)

    def run(self, config: object, *overrides: str) -> Measured[dict]:
        return measure(
            self.comm, lambda: msfem.run(config, comm=self.comm, overrides=overrides).summary
        )

    def accuracy(self, config: object, summary: dict, energy: float) -> str:
        """Of a run without a source, beside the rival's solution of that `energy`."""
        # With wholly free tractions the fine grid certifies `fine` for u_H, and so at least `own`
        # for the rival's solution.
        error = distance(summary, energy)
        split = self.run(config, "adapt={tolerance: 0.999, max_iterations: 1}").value
        own = (split["indicators"]["fine"] ** 2 - error**2) ** 0.5
        return (
            f"error against the fine solution {error / summary['energy_norm']:.2%}, "
            f"bound at most {summary['error_bound'] / own:.3f} times the fine grid's own"
        )

    def check(self, config: object) -> list[str]:
        resident_bytes()  # what earlier cases left would count as the interpreter's
        return msfem.check(config, comm=self.comm)

    def warm_up(self, dim: int) -> None:
        """Fill the JIT caches of both sides."""
        small = media.log_normal(self.comm, self.scratch, 24, dim)
        self.run(media.flow_through(small), "fine.assembly=tensor")
        rival.solve(self.comm, small, "CG + GAMG")


def cost(measured: Measured) -> str:
    return f"{measured.seconds:.1f} s, {measured.bytes / 1e9:.2f} GB"


def span(values: Sequence[float], digits: int = 2) -> str:
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def distance(summary: dict, energy: float) -> float:
    """Without a source u_H lies in the rival's space, so the energies give its error."""
    return max(summary["energy_norm"] ** 2 - energy, 0) ** 0.5


def foreseen(checked: list[str], seconds: float, size: float) -> str:
    """The last cost in the lines of `msfem check`, beside the measured one."""
    found = re.findall(r"roughly (\S+) s .* and (\S+) GB of memory", "\n".join(checked))[-1]
    time, memory = (float(number.replace(",", "")) for number in found)
    return (
        f"`msfem check` foresaw {time:g} s and {memory:g} GB: "
        f"{time / seconds:.2f} and {1e9 * memory / size:.2f} of what was measured"
    )
