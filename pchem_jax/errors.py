"""The errors that bad input raises. Each message names the cause and the mend."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used as given."""


class MissingFileError(InputError, FileNotFoundError):
    """A path that was given does not exist."""


class OutputExistsError(InputError, FileExistsError):
    """Writing would destroy something that is already there."""


class AlreadyDoneError(OutputExistsError):
    """The output folder holds the finished results of this very run."""
