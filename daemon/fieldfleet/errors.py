"""The error that users can put right themselves."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cure."""
