"""The error that names the argument at fault."""


class ArgumentError(ValueError):
    """An argument has a value that cannot be used.

    Attributes:
        argument: The name of the argument that is at fault, if there is one.
    """

    def __init__(self, message: str, argument: str | None = None) -> None:
        super().__init__(message)
        self.argument = argument


def argument_in(subject: str) -> str | None:
    """The argument that a message's subject names, such as ``"speed (in m/s)"``, or ``None``."""
    name, _, _ = subject.partition(" (")
    return name if name.isidentifier() else None
