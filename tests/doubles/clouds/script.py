"""What a test has asked to go wrong, and what the doubles have seen."""

import asyncio
import re
import time
from dataclasses import dataclass

THROTTLE_SECONDS = 1


@dataclass
class Fault:
    """`kind` is one of these, and it strikes the next `times` requests for `call`.

    lose      the request takes effect, and the connection is cut in place of its reply
    forget    as `lose`, and its idempotency key is not remembered
    hold      the request takes effect, and its reply waits until the faults are next replaced
    throttle  it is refused, with a time to wait
    spent     it is answered, with the news that E2B allows no more of it for a time
    full      it is refused for want of capacity, with no such time
    fail      Modal says OK, with a failure inside; E2B's pause ends the sandbox and saves nothing
    unlisted  as `lose`, and E2B lists the new sandbox only once the request is repeated
    hung      E2B saves the memory of a sandbox whose daemon has hung
    slow      E2B's snapshot takes a second; its pause lasts a second, and then fails
    queue     Modal finds no machine for the restore
    """

    call: str
    kind: str
    times: int = 1


class Script:
    def __init__(self) -> None:
        self.calls: list[str] = []
        self.struck: set[str] = set()
        self.violations: list[str] = []
        self.denies_all = False
        self.page_size = 100
        self._faults: list[Fault] = []
        self._replaced = asyncio.Event()
        self._not_before: dict[str, float] = {}

    def replace_faults(self, faults: list[Fault]) -> int:
        """Returns how many of the old ones had yet to strike."""
        unused = sum(fault.times for fault in self._faults)
        self._faults = faults
        self._replaced.set()
        self._replaced = asyncio.Event()
        return unused

    def begin(self, call: str) -> str | None:
        """Notes a request, and returns the kind of fault that strikes it."""
        self.calls.append(call)
        if time.monotonic() < self._not_before.get(call, 0):
            self.violations.append(f"{call} came before the time that was named for it")
        fault = next((fault for fault in self._faults if fault.call == call and fault.times > 0), None)
        if fault is None:
            return None
        fault.times -= 1
        self.struck.add(call)
        if fault.kind in ("throttle", "spent"):
            self._not_before[call] = time.monotonic() + THROTTLE_SECONDS
        return fault.kind

    async def may_reply(self, fault: str | None) -> bool:
        if fault == "hold":
            await self._replaced.wait()
        return fault not in ("lose", "forget", "unlisted")

    def team_of(self, secret: str) -> str | None:
        match = re.fullmatch(r"hunter2-([a-z]+)-\d+", secret)
        return match[1] if match and not self.denies_all else None
