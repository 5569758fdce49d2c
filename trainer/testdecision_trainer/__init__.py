"""Drives TRL with the data and rewards of the `testdecision` program."""


class TrainerError(Exception):
    """A failure with the next step to take."""

    def __init__(self, cause: str, hint: str, *, is_misuse: bool = False) -> None:
        super().__init__(f"{cause}\nhint: {hint}")
        self.is_misuse = is_misuse
