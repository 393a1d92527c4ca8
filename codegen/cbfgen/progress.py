"""Progress of long work. It goes to the logger "cbfgen", which the command line shows on standard error."""

import logging

LOGGER = logging.getLogger("cbfgen")


def progress(message: str) -> None:
    LOGGER.info(message)
