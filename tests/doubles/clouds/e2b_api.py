"""E2B's control API."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from .machine import Host, Machine, fresh_id, in_background, remove_tree
from .openapi import Call, Operation, Violation
from .script import THROTTLE_SECONDS, Script
from .web import Reply, Request, error

TEMPLATE = "im-base"
# The Hobby plan's.
MAX_TIMEOUT = 3600


@dataclass
class Command:
    arguments: list[str]
    env: dict[str, str]
    tag: str | None


@dataclass
class Snapshot:
    team: str
    files: Path
    commands: list[Command]
    created_at: float = field(default_factory=time.time)


@dataclass
class Sandbox:
    team: str
    request: dict[str, Any]
    machine: Machine
    env: dict[str, str]
    id: str = field(default_factory=fresh_id)
    envd_token: str = field(default_factory=lambda: f"hunter2{fresh_id()}")
    traffic_token: str = field(default_factory=lambda: f"hunter2{fresh_id()}")
    paused: bool = False
    is_pausing: bool = False
    is_listed: bool = True
    has_hung_memory: bool = False
    # From its last pause or snapshot that worked.
    saved: Snapshot | None = None
    started_at: float = field(default_factory=time.time)
    end_at: float = 0
    timer: asyncio.TimerHandle | None = None
    commands: dict[asyncio.subprocess.Process, Command] = field(default_factory=dict)

    @property
    def is_private(self) -> bool:
        return self.request.get("network", {}).get("allowPublicTraffic") is False

    def running(self) -> dict[asyncio.subprocess.Process, Command]:
        return {process: command for process, command in self.commands.items() if process.returncode is None}

    async def run(self, command: Command) -> asyncio.subprocess.Process:
        process = await self.machine.run(command.arguments, command.env, own_session=False)
        self.commands[process] = command
        return process

    async def bring_back(self, commands: list[Command]) -> None:
        """A real snapshot brings its processes back. These stand in for them, with their old variables."""
        for command in commands:
            output = (await self.run(command)).stdout
            if output:
                await output.readline()


Handler = Callable[[str, Call], Awaitable[Reply]]


class E2b:
    def __init__(self, script: Script, host: Host) -> None:
        self.script, self._host = script, host
        self.domain = ""
        # A run is silently cut to this many seconds.
        self.run_limit: float = MAX_TIMEOUT
        self.sandboxes: dict[str, Sandbox] = {}
        self.snapshots: dict[str, Snapshot] = {}
        self._created: dict[tuple[str, str], Sandbox] = {}
        routes: dict[str, Handler] = {
            "POST /v2/sandboxes": self.create,
            "GET /v2/sandboxes": self.list_sandboxes,
            "GET /sandboxes/{sandboxID}": self.get,
            "DELETE /sandboxes/{sandboxID}": self.kill,
            "POST /sandboxes/{sandboxID}/pause": self.pause,
            "POST /v2/sandboxes/{sandboxID}/connect": self.connect,
            "POST /sandboxes/{sandboxID}/timeout": self.set_timeout,
            "POST /sandboxes/{sandboxID}/snapshots": self.snapshot,
            "GET /snapshots": self.list_snapshots,
            "DELETE /templates/{templateID}": self.delete_snapshot,
        }
        self.routes = {Operation(name): handler for name, handler in routes.items()}

    async def answer(self, request: Request, body: bytes) -> Reply | None:
        """`None` for a reply that is lost."""
        try:
            operation = next((operation for operation in self.routes if operation.matches(request)), None)
            if operation is None:
                raise Violation(f"there is no {request.method} {request.target}")
            call, handler = operation.parse(request, body), self.routes[operation]
            call.fault = fault = self.script.begin(handler.__name__)
            reply = await self._obey(handler, request.headers.get("x-api-key", ""), call, fault)
            operation.check_reply(reply)
        except Violation as violation:
            self.script.violations.append(str(violation))
            return error(400, str(violation))
        if fault == "spent":
            reply.headers |= {"RateLimit-Remaining": "0", "RateLimit-Reset": str(THROTTLE_SECONDS)}
        return reply if await self.script.may_reply(fault) else None

    async def _obey(self, handler: Handler, key: str, call: Call, fault: str | None) -> Reply:
        team = self.script.team_of(key)
        if team is None:
            return error(401, f"Invalid API key {key}")
        if fault == "throttle":
            return error(429, "Rate limit exceeded", {"Retry-After": str(THROTTLE_SECONDS)})
        if fault == "full":
            return error(429, "You have reached the maximum number of concurrent sandboxes")
        try:
            return await handler(team, call)
        except Reply as refusal:
            return refusal

    async def create(self, team: str, call: Call) -> Reply:
        if earlier := self._created.get((team, call.idempotency_key or "")):
            earlier.is_listed = True
            return Reply(201, self._access(earlier))
        template, timeout = call.body["templateID"], self._timeout(call.body.get("timeout", 300))
        source = (
            Snapshot(team, self._host.blank, []) if template == TEMPLATE else self.snapshots.get(template)
        )
        if source is None or source.team != team:
            return error(404, f"template '{template}' not found")
        if call.body.get("autoResume", {}).get("enabled"):
            raise Violation("this double does not wake a sandbox for traffic")
        sandbox = Sandbox(team, call.body, self._host.boot(source.files), call.body.get("envVars", {}))
        sandbox.is_listed = call.fault != "unlisted"
        await sandbox.bring_back(source.commands)
        self.sandboxes[sandbox.id] = sandbox
        if call.idempotency_key:
            self._created[team, call.idempotency_key] = sandbox
        self._end_in(sandbox, timeout)
        return Reply(201, self._access(sandbox))

    async def get(self, team: str, call: Call) -> Reply:
        sandbox = self._find(team, call)
        mode = {"pauseMode": "full"} if sandbox.paused and not sandbox.is_pausing else {}
        return Reply(200, self._listed(sandbox) | {"domain": self.domain} | mode)

    async def list_sandboxes(self, team: str, call: Call) -> Reply:
        wanted = dict(parse_qsl(call.query.get("metadata", ""))).items()
        found = (
            self._listed(it) for it in reversed(self.sandboxes.values()) if it.team == team and it.is_listed
        )
        states = call.query.get("state", ["running", "paused"])
        return self._page(
            [it for it in found if it["state"] in states and wanted <= it["metadata"].items()], call
        )

    async def kill(self, team: str, call: Call) -> Reply:
        await self._kill(self._find(team, call))
        return Reply(204)

    async def pause(self, team: str, call: Call) -> Reply:
        sandbox = self._find(team, call)
        if call.body.get("memory") is False:
            raise Violation("this double always keeps the memory")
        if sandbox.paused:
            return error(409, "The sandbox is already paused")
        if call.fault in ("fail", "slow"):
            self._stop(sandbox)
            sandbox.is_pausing, sandbox.end_at = True, time.time()
            failure = in_background(self._fail_pause(sandbox, after=1 if call.fault == "slow" else 0))
            if call.fault == "fail":
                await failure
            return error(500, "Error pausing sandbox")
        self._pause(sandbox)
        sandbox.has_hung_memory = call.fault == "hung"
        return Reply(204)

    async def connect(self, team: str, call: Call) -> Reply:
        while self._find(team, call).is_pausing:
            await asyncio.sleep(0.01)
        sandbox, timeout = self._find(team, call), self._timeout(call.body.get("timeout", 300))
        if not sandbox.paused:
            self._end_in(sandbox, max(timeout, sandbox.end_at - time.time()))
            return Reply(200, self._access(sandbox))
        if call.body.get("memory") is False:
            if not sandbox.has_hung_memory:
                raise Violation("memory that was of use was thrown away")
            await sandbox.machine.end_processes()
            # E2B keeps these nowhere but in its daemon's memory.
            sandbox.env, sandbox.has_hung_memory = {}, False
        elif sandbox.has_hung_memory:
            refusal = error(409, "The snapshot was taken while the guest agent was not responding")
            refusal.body["error_code"] = "sandbox_snapshot_guest_agent_unresponsive"
            return refusal
        sandbox.paused, sandbox.started_at = False, time.time()
        sandbox.machine.thaw()
        self._end_in(sandbox, timeout)
        return Reply(201, self._access(sandbox))

    async def set_timeout(self, team: str, call: Call) -> Reply:
        self._end_in(self._find(team, call, running=True), call.body["timeout"])
        return Reply(204)

    async def snapshot(self, team: str, call: Call) -> Reply:
        sandbox = self._find(team, call, running=True)
        name = f"{team}/{call.body.get('name', fresh_id())}:default"
        saved = self._save(sandbox)
        self.snapshots[name] = Snapshot(team, self._host.copy(saved.files), saved.commands)
        if call.fault == "slow":
            await asyncio.sleep(1)
        return Reply(201, {"snapshotID": name, "names": [name]})

    async def list_snapshots(self, team: str, call: Call) -> Reply:
        names = [name for name, snapshot in self.snapshots.items() if snapshot.team == team]
        if "name" in call.query:
            names = [name for name in names if name == f"{team}/{call.query['name']}:default"]
        return self._page([{"snapshotID": name, "names": [name]} for name in names], call)

    async def delete_snapshot(self, team: str, call: Call) -> Reply:
        snapshot = self.snapshots.get(call.ids[0])
        if snapshot is None or snapshot.team != team:
            return error(404, "template not found")
        for user in (it for it in self.sandboxes.values() if it.request["templateID"] == call.ids[0]):
            state = "paused" if user.paused else "running"
            return error(
                400, f"cannot delete template '{call.ids[0]}' because there are {state} sandboxes using it"
            )
        remove_tree(self.snapshots.pop(call.ids[0]).files)
        return Reply(204)

    async def time_out(self, sandbox: Sandbox) -> None:
        if sandbox.request.get("autoPause"):
            self._pause(sandbox)
        else:
            await self._kill(sandbox)

    def _save(self, sandbox: Sandbox) -> Snapshot:
        files, commands = self._host.copy(sandbox.machine.root), list(sandbox.running().values())
        sandbox.saved = Snapshot(sandbox.team, files, commands)
        return sandbox.saved

    def _pause(self, sandbox: Sandbox) -> None:
        self._stop(sandbox)
        sandbox.end_at = self._save(sandbox).created_at

    async def _fail_pause(self, sandbox: Sandbox, after: float) -> None:
        """The run is lost. What was last saved is listed in its place, with that run's `startedAt`."""
        await asyncio.sleep(after)
        if sandbox.saved is None:
            return await self._kill(sandbox)
        await sandbox.machine.destroy()
        sandbox.machine = self._host.boot(sandbox.saved.files)
        await sandbox.bring_back(sandbox.saved.commands)
        sandbox.machine.freeze()
        sandbox.is_pausing, sandbox.end_at = False, sandbox.saved.created_at

    def _stop(self, sandbox: Sandbox) -> None:
        sandbox.paused = True
        sandbox.machine.freeze()
        if sandbox.timer:
            sandbox.timer.cancel()

    async def _kill(self, sandbox: Sandbox) -> None:
        self._stop(self.sandboxes.pop(sandbox.id))
        await sandbox.machine.destroy()

    def _end_in(self, sandbox: Sandbox, seconds: float) -> None:
        sandbox.end_at = min(time.time() + seconds, sandbox.started_at + self.run_limit)
        if sandbox.timer:
            sandbox.timer.cancel()
        wait = sandbox.end_at - time.time()
        sandbox.timer = asyncio.get_running_loop().call_later(
            wait, lambda: in_background(self.time_out(sandbox))
        )

    def _timeout(self, seconds: int) -> int:
        if seconds > MAX_TIMEOUT:
            raise error(400, "Timeout cannot be greater than 1 hours")
        return seconds

    def _find(self, team: str, call: Call, *, running: bool = False) -> Sandbox:
        sandbox = self.sandboxes.get(call.ids[0])
        if sandbox is None or sandbox.team != team or (running and sandbox.paused):
            raise error(404, f"sandbox {call.ids[0]} does not exist or you have no access to it")
        return sandbox

    def _page(self, items: list[dict[str, Any]], call: Call) -> Reply:
        start = int(call.query.get("nextToken", "+/0=").strip("+/="))
        end = start + min(call.query.get("limit", 100), self.script.page_size)
        return Reply(200, items[start:end], {"X-Next-Token": f"+/{end}="} if end < len(items) else {})

    def _identity(self, sandbox: Sandbox) -> dict[str, Any]:
        template = sandbox.request["templateID"]
        return {"templateID": template, "sandboxID": sandbox.id, "clientID": "double", "envdVersion": "0.6.4"}

    def _access(self, sandbox: Sandbox) -> dict[str, Any]:
        traffic = {"trafficAccessToken": sandbox.traffic_token if sandbox.is_private else None}
        return (
            self._identity(sandbox) | traffic | {"envdAccessToken": sandbox.envd_token, "domain": self.domain}
        )

    def _listed(self, sandbox: Sandbox) -> dict[str, Any]:
        return self._identity(sandbox) | {
            "startedAt": datetime.fromtimestamp(sandbox.started_at, UTC).isoformat(),
            "endAt": datetime.fromtimestamp(sandbox.end_at, UTC).isoformat(),
            "state": "paused" if sandbox.paused else "running",
            "metadata": sandbox.request.get("metadata", {}),
            "cpuCount": 2,
            "memoryMB": 512,
            "diskSizeMB": 1024,
        }
