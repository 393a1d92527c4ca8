"""Progress of long work. It goes to the logger "cbfgen", which the command line shows on standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOGGER = logging.getLogger("cbfgen")
_IS_QUIET = ContextVar("is_quiet", default=False)


def progress(message: str) -> None:
    if not _IS_QUIET.get():
        LOGGER.info(message)


@contextmanager
def quietly() -> Iterator[None]:
    """For work that is a part of another step, which has been announced."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)
