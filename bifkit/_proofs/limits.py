"""How an attempt at a proof ends without one."""

import time


class OutOfReach(Exception):
    """This argument cannot be made. The message says why."""


class OutOfTime(Exception):
    pass


class Clock:
    """A deadline that long loops look at. Unlike a signal, it works in any thread."""

    def __init__(self, seconds: float) -> None:
        self.end = time.monotonic() + seconds

    def check(self) -> None:
        if time.monotonic() > self.end:
            raise OutOfTime

    def share(self, fraction: float) -> "Clock":
        """A deadline after this fraction of the time that is left."""
        return Clock(fraction * (self.end - time.monotonic()))
