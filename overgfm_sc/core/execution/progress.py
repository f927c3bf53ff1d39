"""An estimate of how much of a call is done, for the progress bar."""

from collections.abc import Callable

#: A stage is always taken to have this many steps left, so that the bar never stalls at the stage's end.
_FEWEST_STEPS_LEFT = 4


class Progress:
    """Follows a call through its stages, and tells `show` the share that is done, from 0 to 1."""

    def __init__(self, show: Callable[[float], object] | None = None) -> None:
        self._show = show
        self._done = 0.0
        self._stage_end = 0.0
        self._steps_left = 1

    def begin(self, share: float, steps: int) -> None:
        """Start a stage that takes this share of the remaining work, in about so many steps."""
        self._done = self._stage_end
        self._steps_left = steps
        self._stage_end += share * (1 - self._stage_end)

    def tick(self) -> None:
        """Count one step. A stage with more steps than it expected slows down, and stays within its share."""
        self._done += (self._stage_end - self._done) / max(self._steps_left, _FEWEST_STEPS_LEFT)
        self._steps_left -= 1
        if self._show is not None:
            self._show(self._done)
