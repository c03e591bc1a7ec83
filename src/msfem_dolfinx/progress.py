"""How the numerical stages tell a front end what they are doing."""


class Progress:
    """Ignores everything. Front ends subclass it; no method is collective."""

    def start(self, stage: str, steps: int) -> None:
        """A stage begins, with this many steps on this rank."""

    def advance(self) -> None:
        """One step of the current stage is done."""

    def finish(self) -> None:
        """The current stage is done on this rank."""

    def note(self, text: str) -> None:
        """A line for the log. Called with the same text on every rank."""
