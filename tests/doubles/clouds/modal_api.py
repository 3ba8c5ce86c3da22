"""Modal's calls. Each method has the name of one, and returns the fields of its response.

A V2 call shares the method of its V1 form, by `SHARED`. Each knows only sandboxes of its own version.

A memory snapshot is the sandbox's processes, stopped. So unlike Modal's it can be restored only once.
"""

import asyncio
import contextlib
import hashlib
import re
import ssl
import time
import uuid
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from grpclib.const import Status
from grpclib.exceptions import GRPCError
from modal_proto import api_pb2 as api
from modal_proto import task_command_router_pb2 as router

from .machine import Host, Machine, fresh_id, in_background, remove_tree
from .script import Script

Fields = dict[str, Any]
Result = api.GenericResult
T = TypeVar("T")

IMAGE = "im-base"
SHARED = {
    f"Sandbox{verb}V2": f"Sandbox{verb}"
    for verb in ("Create", "Restore", "GetTaskId", "GetTunnels", "Wait", "Terminate", "List")
} | {"SandboxGetCommandRouterAccess": "TaskGetCommandRouterAccess", "TaskSnapshotMemory": "SandboxSnapshot"}
# Terminating and snapshotting go on for a moment after their requests are answered.
LAG = 0.02
FAILURE = Result(status=Result.GENERIC_STATUS_INTERNAL_FAILURE, exception="the worker was lost")
SUCCESS = Result(status=Result.GENERIC_STATUS_SUCCESS)


@dataclass
class Caller:
    team: str
    idempotency_key: str
    fault: str | None
    is_v2: bool


@dataclass
class Sandbox:
    app: str
    name: str
    definition: api.Sandbox
    machine: Machine | None
    is_v2: bool
    # It is a restore that waits for a machine.
    is_queued: bool = False
    serial: str = field(default_factory=fresh_id)
    created_at: float = field(default_factory=time.time)
    tunnels: list[api.TunnelData] = field(default_factory=list)
    result: Result = field(default_factory=Result)
    ready: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def id(self) -> str:
        return f"sb-{self.serial}{'v2' if self.is_v2 else ''}"

    @property
    def is_live(self) -> bool:
        return self.is_queued or self.machine is not None

    def end(self, status: Any) -> Machine | None:
        was_live, machine = self.is_live, self.machine
        self.is_queued, self.machine = False, None
        if machine:
            machine.freeze()
        if was_live:
            self.result.status = status
            self.ended.set()
        return machine

    async def kill(self, status: Any, after: float = 0) -> None:
        await asyncio.sleep(after)
        if machine := self.end(status):
            await machine.destroy()


@dataclass
class Memory:
    source: Sandbox
    machine: Machine | None = None
    result: Result = field(default_factory=Result)


def need(holds: object, status: Status, complaint: str) -> None:
    if not holds:
        raise GRPCError(status, complaint)


def find(things: dict[tuple[str, str], T], caller: Caller, name: str) -> T:
    need((caller.team, name) in things, Status.NOT_FOUND, f"{name} was not found")
    return things[caller.team, name]


class Modal:
    def __init__(self, script: Script, host: Host, tls: ssl.SSLContext) -> None:
        self.script, self._host, self._tls = script, host, tls
        self.url = ""
        # For how many seconds a sandbox outlives its timeout.
        self.leniency: float = 0
        self.router_tokens: dict[str, str] = {}
        self.auth_tokens: dict[str, str] = {}
        # Each of these is by team and id.
        self.sandboxes: dict[tuple[str, str], Sandbox] = {}
        self.memories: dict[tuple[str, str], Memory] = {}
        self.images: dict[tuple[str, str], Path] = {}
        self._secrets: dict[tuple[str, str], dict[str, str]] = {}
        self._files: dict[tuple[str, str], bytes] = {}
        self._mounts: dict[tuple[str, str], list[api.MountFile]] = {}
        self._apps: dict[tuple[str, str], str] = {}
        self._answered: dict[str, str] = {}

    async def AppGetOrCreate(self, request: api.AppGetOrCreateRequest, caller: Caller) -> Fields:
        if request.object_creation_type == api.OBJECT_CREATION_TYPE_CREATE_IF_MISSING:
            self._apps.setdefault((caller.team, request.app_name), f"ap-{fresh_id()}")
        return {"app_id": find(self._apps, caller, request.app_name)}

    async def AuthTokenGet(self, request: api.AuthTokenGetRequest, caller: Caller) -> Fields:
        token = f"hunter2{fresh_id()}"
        self.auth_tokens[token] = caller.team
        return {"token": token}

    async def SecretGetOrCreate(self, request: api.SecretGetOrCreateRequest, caller: Caller) -> Fields:
        is_anonymous = request.object_creation_type == api.OBJECT_CREATION_TYPE_ANONYMOUS_OWNED_BY_APP
        need(
            is_anonymous and request.app_id in self._apps.values(), Status.INVALID_ARGUMENT, "it needs an app"
        )
        secret = f"st-{fresh_id()}"
        self._secrets[caller.team, secret] = dict(request.env_dict)
        return {"secret_id": secret}

    async def SecretDelete(self, request: api.SecretDeleteRequest, caller: Caller) -> Fields:
        find(self._secrets, caller, request.secret_id)
        del self._secrets[caller.team, request.secret_id]
        return {}

    async def MountPutFile(self, request: api.MountPutFileRequest, caller: Caller) -> Fields:
        need(len(request.data) < 4 << 20, Status.INVALID_ARGUMENT, "a large file goes through a blob")
        if hashlib.sha256(request.data).hexdigest() == request.sha256_hex:
            self._files[caller.team, request.sha256_hex] = request.data
        return {"exists": (caller.team, request.sha256_hex) in self._files}

    async def MountGetOrCreate(self, request: api.MountGetOrCreateRequest, caller: Caller) -> Fields:
        need(request.app_id in self._apps.values(), Status.INVALID_ARGUMENT, "it needs an app")
        mount = f"mo-{fresh_id()}"
        self._mounts[caller.team, mount] = list(request.files)
        return {"mount_id": mount}

    def _mount(self, caller: Caller, definition: api.Sandbox, machine: Machine) -> list[str]:
        """A machine has no root of its own, so this returns the entrypoint with the mounts' real paths."""
        paths = {}
        for file in (it for mount in definition.mount_ids for it in find(self._mounts, caller, mount)):
            path = paths[file.filename] = machine.root / file.filename.lstrip("/")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(find(self._files, caller, file.sha256_hex))
            path.chmod(file.mode)
        return [str(paths.get(word, word)) for word in definition.entrypoint_args]

    async def ImageFromId(self, request: api.ImageFromIdRequest, caller: Caller) -> Fields:
        self._image(caller, request.image_id)
        return {"image_id": request.image_id}

    async def ImageDelete(self, request: api.ImageDeleteRequest, caller: Caller) -> Fields:
        is_base = any(
            it.machine and it.definition.image_id == request.image_id for it in self.sandboxes.values()
        )
        if is_base or request.image_id == IMAGE:
            self.script.violations.append(f"{request.image_id} was deleted while in use")
        remove_tree(find(self.images, caller, request.image_id))
        del self.images[caller.team, request.image_id]
        return {}

    async def SandboxCreate(self, request: Any, caller: Caller) -> Fields:
        definition = request.definition
        if not definition.network_access.network_access_type:
            self.script.violations.append("Modal's own client always says what network a sandbox has")
        need(request.app_id in self._apps.values(), Status.NOT_FOUND, "there is no such app")
        need(definition.timeout_secs <= 86400, Status.INVALID_ARGUMENT, "the timeout is over 24 hours")
        need(definition.resources.milli_cpu <= 64000, Status.INVALID_ARGUMENT, "too many CPUs")
        secrets = [it.secret_id for it in request.secret_sources] if caller.is_v2 else definition.secret_ids
        env = {k: v for secret in secrets for k, v in find(self._secrets, caller, secret).items()}
        image = self._image(caller, definition.image_id)
        self._check_name(request.app_id, definition.name)
        machine = self._host.boot(image)
        sandbox = await self._admit(
            caller, Sandbox(request.app_id, definition.name, definition, machine, caller.is_v2)
        )
        entrypoint = await machine.run(self._mount(caller, definition, machine), env, own_session=True)
        in_background(self._end_with(entrypoint, machine))
        sandbox.ready.set()
        return {"sandbox_id": sandbox.id}

    async def SandboxRestore(self, request: api.SandboxRestoreRequest, caller: Caller) -> Fields:
        memory = find(self.memories, caller, request.snapshot_id)
        source, renames = memory.source, api.SandboxRestoreRequest.SANDBOX_NAME_OVERRIDE_TYPE_STRING
        is_renamed = request.sandbox_name_override_type == renames
        name = request.sandbox_name_override if is_renamed else source.name
        need(source.is_v2 == caller.is_v2, Status.NOT_FOUND, "the snapshot is of the other version")
        self._check_name(source.app, name)
        need(memory.machine, Status.FAILED_PRECONDITION, "the snapshot cannot be restored")
        sandbox = Sandbox(source.app, name, source.definition, None, caller.is_v2)
        if caller.fault == "queue":
            sandbox.is_queued = True
        elif caller.fault == "fail":
            sandbox.result = FAILURE
            sandbox.ended.set()
        elif memory.machine:
            memory.machine.thaw()
            sandbox.machine, memory.machine = memory.machine, None
        (await self._admit(caller, sandbox)).ready.set()
        return {"sandbox_id": sandbox.id}

    async def SandboxGetFromName(self, request: api.SandboxGetFromNameRequest, caller: Caller) -> Fields:
        found = self._named(find(self._apps, caller, request.app_name), request.sandbox_name)
        need(found and not found[0].is_v2, Status.NOT_FOUND, "no running sandbox has that name")
        return {"sandbox_id": found[0].id}

    async def SandboxGetByName(self, request: api.SandboxGetByNameRequest, caller: Caller) -> Fields:
        found = self._named(find(self._apps, caller, request.app_name), request.name)
        need(found and found[0].is_v2, Status.NOT_FOUND, "no running sandbox has that name")
        return {"sandbox": api.SandboxEntry(sandbox=api.SandboxInfo(id=found[0].id))}

    async def SandboxGetTaskId(self, request: api.SandboxGetTaskIdRequest, caller: Caller) -> Fields:
        sandbox = self._sandbox(caller, request.sandbox_id)
        if sandbox.is_queued:
            return {}
        if request.wait_until_ready:
            await sandbox.ready.wait()
        return {"task_id": f"ta-{sandbox.id}", "task_result": sandbox.result}

    async def SandboxGetTunnels(self, request: api.SandboxGetTunnelsRequest, caller: Caller) -> Fields:
        tunnels = self._sandbox(caller, request.sandbox_id).tunnels
        return {"result": FAILURE if caller.fault == "fail" else SUCCESS, "tunnels": tunnels}

    async def SandboxWait(self, request: api.SandboxWaitRequest, caller: Caller) -> Fields:
        sandbox = self._sandbox(caller, request.sandbox_id)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(sandbox.ended.wait(), request.timeout)
        return {"result": sandbox.result}

    async def SandboxTerminate(self, request: api.SandboxTerminateRequest, caller: Caller) -> Fields:
        sandbox = self._sandbox(caller, request.sandbox_id)
        in_background(sandbox.kill(Result.GENERIC_STATUS_TERMINATED, after=LAG))
        return {"existing_result": sandbox.result}

    async def SandboxList(self, request: api.SandboxListRequest, caller: Caller) -> Fields:
        before = request.before_timestamp or float("inf")
        found = [
            api.SandboxInfo(id=it.id, created_at=it.created_at, name=it.name, app_id=it.app)
            for it in reversed(self.sandboxes.values())
            if it.app == request.app_id
            and it.created_at < before
            and (it.is_live or request.include_finished)
            and (caller.is_v2 or not it.is_v2)
        ]
        return {"sandboxes": found[: self.script.page_size]}

    async def SandboxSnapshot(self, request: Any, caller: Caller) -> Fields:
        key = request.idempotency_key if caller.is_v2 else caller.idempotency_key
        if key in self._answered:
            return {"snapshot_id": self._answered[key]}
        name = request.task_id.removeprefix("ta-") if caller.is_v2 else request.sandbox_id
        sandbox, snapshot = self._sandbox(caller, name), f"sn-{fresh_id()}"
        need(sandbox.machine or not caller.is_v2, Status.UNAVAILABLE, "the task has ended")
        need(
            sandbox.machine and sandbox.definition.enable_snapshot,
            Status.FAILED_PRECONDITION,
            "it cannot be saved",
        )
        self.memories[caller.team, snapshot] = memory = Memory(sandbox)
        if caller.fault == "fail":
            memory.result = FAILURE
            await sandbox.kill(FAILURE.status)
            need(not caller.is_v2, Status.FAILED_PRECONDITION, FAILURE.exception)
        else:
            memory.machine, memory.result = sandbox.end(Result.GENERIC_STATUS_TERMINATED), SUCCESS
        if caller.fault != "forget":
            self._answered[key] = snapshot
        return {"snapshot_id": snapshot}

    async def SandboxSnapshotWait(self, request: api.SandboxSnapshotWaitRequest, caller: Caller) -> Fields:
        await asyncio.sleep(LAG)
        return {"result": find(self.memories, caller, request.snapshot_id).result}

    async def SandboxSnapshotDelete(
        self, request: api.SandboxSnapshotDeleteRequest, caller: Caller
    ) -> Fields:
        find(self.memories, caller, request.snapshot_id)
        await self.drop_memory((caller.team, request.snapshot_id))
        return {}

    async def TaskGetCommandRouterAccess(self, request: Any, caller: Caller) -> Fields:
        self._sandbox(caller, request.sandbox_id if caller.is_v2 else request.task_id.removeprefix("ta-"))
        token = f"hunter2{fresh_id()}"
        self.router_tokens[token] = caller.team
        return {"jwt": token, "url": self.url}

    async def TaskSnapshotFilesystem(
        self, request: router.TaskSnapshotFilesystemRequest, caller: Caller
    ) -> Fields:
        key = f"files {uuid.UUID(request.snapshot_id)}"
        if request.ttl_seconds != -1:
            self.script.violations.append("an image that expires was asked for")
        machine = find(self.sandboxes, caller, request.task_id.removeprefix("ta-")).machine
        if machine is None:
            raise GRPCError(Status.UNAVAILABLE, "the task has ended")
        if key not in self._answered:
            self._answered[key] = f"im-{fresh_id()}"
            self.images[caller.team, self._answered[key]] = self._host.copy(machine.root)
        return {"image_id": self._answered[key]}

    async def drop_memory(self, key: tuple[str, str]) -> None:
        if machine := self.memories.pop(key).machine:
            await machine.destroy()

    def _sandbox(self, caller: Caller, name: str) -> Sandbox:
        sandbox = find(self.sandboxes, caller, name)
        need(sandbox.is_v2 == caller.is_v2, Status.NOT_FOUND, f"{name} was not found")
        return sandbox

    def _image(self, caller: Caller, image: str) -> Path:
        return self._host.blank if image == IMAGE else find(self.images, caller, image)

    def _named(self, app: str, name: str) -> list[Sandbox]:
        return [it for it in self.sandboxes.values() if it.is_live and (it.app, it.name) == (app, name)]

    def _check_name(self, app: str, name: str) -> None:
        need(re.fullmatch(r"[\w.-]{0,63}", name, re.ASCII), Status.INVALID_ARGUMENT, "that is not a name")
        need(not name or not self._named(app, name), Status.ALREADY_EXISTS, "a running sandbox has that name")

    async def _admit(self, caller: Caller, sandbox: Sandbox) -> Sandbox:
        self.sandboxes[caller.team, sandbox.id] = sandbox
        for spec in sandbox.definition.open_ports.ports:
            tunnel = await asyncio.start_server(
                partial(relay, sandbox, spec.port), "127.0.0.1", 0, ssl=self._tls
            )
            port = tunnel.sockets[0].getsockname()[1]
            host = f"ta-{fresh_id()}.modal.localhost"
            sandbox.tunnels.append(api.TunnelData(host=host, port=port, container_port=spec.port))
        lifetime = (sandbox.definition.timeout_secs or 300) + self.leniency
        in_background(sandbox.kill(Result.GENERIC_STATUS_TIMEOUT, after=lifetime))
        return sandbox

    async def _end_with(self, entrypoint: asyncio.subprocess.Process, machine: Machine) -> None:
        await entrypoint.wait()
        for sandbox in [it for it in self.sandboxes.values() if it.machine is machine]:
            await sandbox.kill(Result.GENERIC_STATUS_FAILURE)


async def relay(
    sandbox: Sandbox, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with contextlib.closing(writer):
        if sandbox.machine:
            await sandbox.machine.relay(port, b"", reader, writer)
