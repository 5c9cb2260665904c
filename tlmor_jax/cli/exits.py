"""The command's exit statuses."""

import enum


class Exit(enum.IntEnum):
    """A result whose `Status` has one of these names exits with it. Any other result is a success."""

    SUCCESS = 0
    TOL_NOT_MET = 1
    BAD_INPUT = 2
    COMPRESSION_FAILED = 3
    INTERRUPTED = 130
