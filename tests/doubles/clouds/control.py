"""What a test can ask of the doubles."""

from typing import Any

from modal_proto import api_pb2

from .e2b_api import E2b
from .modal_api import Modal, Result
from .modal_grpc import strays
from .script import Fault, Script


class Control:
    def __init__(self, script: Script, e2b: E2b, modal: Modal) -> None:
        self._script, self._e2b, self._modal = script, e2b, modal

    async def addresses(self) -> dict[str, str]:
        return {"e2b": f"https://api.{self._e2b.domain}", "modal": self._modal.url}

    async def served(self) -> dict[str, list[str]]:
        """The name of every call that each double has."""
        e2b = [handler.__name__ for handler in self._e2b.routes.values()]
        return {
            "e2b": sorted([*e2b, "envd_list", "envd_start"]),
            "modal": [it for it in dir(Modal) if it[0].isupper()],
        }

    async def faults(self, faults: list[dict[str, Any]]) -> int:
        return self._script.replace_faults([Fault(**fault) for fault in faults])

    async def calls(self) -> list[str]:
        return self._script.calls

    async def struck(self) -> list[str]:
        """The calls that any fault has struck."""
        return sorted(self._script.struck)

    async def violations(self) -> list[str]:
        """Those since this was last asked."""
        found, self._script.violations = self._script.violations, []
        return found

    async def strays(self, message: str, data: list[int]) -> list[str]:
        """What the Modal double would hold against these bytes."""
        return list(strays(getattr(api_pb2, message).FromString(bytes(data))))

    async def holdings(self) -> dict[str, int]:
        """What the accounts would be charged for."""
        return {
            "sandboxes": len(self._e2b.sandboxes) + sum(it.is_live for it in self._modal.sandboxes.values()),
            "snapshots": len(self._e2b.snapshots) + len(self._modal.images) + len(self._modal.memories),
        }

    async def modal_versions(self) -> list[int]:
        """Of every sandbox that was ever made."""
        return [1 + it.is_v2 for it in self._modal.sandboxes.values()]

    async def deny_all(self, on: bool) -> None:
        self._script.denies_all = on

    async def page_size(self, items: int) -> None:
        self._script.page_size = items

    async def e2b_run_limit(self, seconds: float) -> None:
        self._e2b.run_limit = seconds

    async def modal_leniency(self, seconds: float) -> None:
        self._modal.leniency = seconds

    async def time_out(self) -> None:
        """Every running sandbox reaches its timeout."""
        for sandbox in [it for it in self._e2b.sandboxes.values() if not it.paused]:
            await self._e2b.time_out(sandbox)
        for other in list(self._modal.sandboxes.values()):
            await other.kill(Result.GENERIC_STATUS_TIMEOUT)

    async def expire_memory(self) -> None:
        for key in list(self._modal.memories):
            await self._modal.drop_memory(key)
