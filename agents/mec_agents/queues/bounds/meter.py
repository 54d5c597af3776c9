"""Tells how far a search has come, though it cannot know how many rounds it will take."""

from collections.abc import Callable

Progress = Callable[[float], object]


class Meter:
    """Each round of the search is taken to be a set share of all that is left."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._done = 0.0
        self._round_end = 0.0
        self._stride = 0.0

    def start_round(self, share: float, solutions: int) -> None:
        """Begin a round that takes at most this many `solutions`."""
        self._done = self._round_end
        self._round_end += share * (1 - self._round_end)
        self._stride = (self._round_end - self._done) / solutions

    def count_solution(self) -> None:
        self._done = min(self._done + self._stride, self._round_end)
        if self._progress is not None:
            self._progress(self._done)
