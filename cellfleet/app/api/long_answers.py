"""Answers that go on for long take turns, so that together they leave the API to everyone else."""

import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from typing import Annotated, TypeAlias, TypeVar

import anyio
from fastapi import Depends, HTTPException, Request

from cellfleet.app.api.auth import Viewer

MOST_AT_ONCE = 100
MOST_PER_CALLER = 20

Result = TypeVar("Result")


class LongAnswers:
    """Those of one process."""

    def __init__(self) -> None:
        self.by_caller = Counter[str]()
        self.must_end: Callable[[], bool] = lambda: False
        self._turn = anyio.Lock()

    async def in_turn(self, work: Callable[[], Result]) -> tuple[Result, float]:
        """Do a short piece of work in a thread. Also gives the seconds that it took, with the wait for its turn."""
        began_s = time.monotonic()
        async with self._turn:
            result = await anyio.to_thread.run_sync(work)
        return result, time.monotonic() - began_s


async def _admitted(caller: Viewer, request: Request) -> AsyncIterator[LongAnswers]:
    answers: LongAnswers = request.app.state.long_answers
    if answers.by_caller[caller.id] >= MOST_PER_CALLER:
        detail = f"a key or person may have {MOST_PER_CALLER} streams and fleet histories open at once"
        raise HTTPException(429, detail, {"Retry-After": "5"})
    if answers.by_caller.total() >= MOST_AT_ONCE:
        detail = f"this API process has its {MOST_AT_ONCE} streams and fleet histories open already"
        raise HTTPException(503, detail, {"Retry-After": "5"})
    answers.by_caller[caller.id] += 1
    try:
        yield answers
    finally:
        answers.by_caller -= Counter([caller.id])


# Holds a place until the answer has been sent, or its reader has left.
Admitted: TypeAlias = Annotated[LongAnswers, Depends(_admitted)]
