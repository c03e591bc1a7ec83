"""The exceptions that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the file or key and the cause; the command exits 2.

    >>> try:
    ...     msfem.check({"coefficient": 1, "sauce": 1})
    ... except msfem.InputError as error:
    ...     "did you mean 'source'?" in str(error)
    True
    """


class SolverError(FloatingPointError):
    """A solver failed on valid input. The message has the cause and a remedy; the exit is 1."""


class SetupError(RuntimeError):
    """The machine lacks something, such as a compiler. The message says what; the exit is 1."""
