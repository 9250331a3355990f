"""How the package reports a doubtful result or an impossible size."""

import os
import sys
import warnings
from types import FrameType

MAX_ENTRIES = 2**27
"""The most complex numbers (2 GiB) that one array may hold."""

_PACKAGE = os.path.dirname(__file__) + os.sep


class AccuracyWarning(UserWarning):
    """A result may miss its tolerance. The message names the likely cause."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_size(entries: float, what: str, cure: str) -> None:
    """Refuse an array of more than `MAX_ENTRIES` numbers before it is made."""
    if entries > MAX_ENTRIES:
        size = (
            f"{entries:.3g} entries ({entries * 16 / 2**30:.3g} GiB)"
            if entries < 1e300
            else "more than 1e300 entries"
        )
        raise ValueError(
            f"{what} would have {size}, past the size limit of {MAX_ENTRIES:,} (2 GiB); {cure}"
        )
