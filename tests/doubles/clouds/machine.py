"""A sandbox of either cloud: a folder, and real processes in it.

They have no network of their own. So each `PORT_*` variable is changed to a free port on loopback, and the
cloud's proxy leads there.
"""

import asyncio
import contextlib
import ctypes
import os
import secrets
import shutil
import signal
import socket
import sys
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import Coroutine
from pathlib import Path

PR_SET_CHILD_SUBREAPER = 36
_BACKGROUND: set[asyncio.Task[None]] = set()


def in_background(work: Coroutine[None, None, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    _BACKGROUND.add(task)
    task.add_done_callback(_BACKGROUND.discard)
    return task


def fresh_id() -> str:
    return secrets.token_hex(11)


def remove_tree(root: Path) -> None:
    for folder, _, _ in os.walk(root):
        os.chmod(folder, 0o700)
    shutil.rmtree(root, ignore_errors=True)


class Machine:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.processes: list[Process] = []
        self._ports: dict[int, socket.socket] = {}
        self._clients: set[asyncio.StreamWriter] = set()

    async def run(self, command: list[str], env: dict[str, str], *, own_session: bool) -> Process:
        ports = {name: str(self._port(int(value))) for name, value in env.items() if name.startswith("PORT_")}
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        process = await asyncio.create_subprocess_exec(
            *command,
            cwd=self.root / "work",
            env={"PATH": path, "HOME": str(self.root / "home"), "TMPDIR": str(self.root / "tmp")}
            | env
            | ports,
            stdin=DEVNULL,
            stdout=DEVNULL if own_session else PIPE,
            stderr=DEVNULL,
            start_new_session=own_session,
        )
        self.processes.append(process)
        in_background(_reap_orphans(process))
        return process

    def freeze(self) -> None:
        self._signal(signal.SIGSTOP)
        for client in self._clients:
            client.transport.abort()

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    async def end_processes(self) -> None:
        self.freeze()
        self._signal(signal.SIGKILL)
        for process in self.processes:
            await process.wait()

    async def destroy(self) -> None:
        await self.end_processes()
        for reservation in self._ports.values():
            reservation.close()
        self._ports.clear()
        remove_tree(self.root)

    async def relay(
        self, port: int, head: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bool:
        """Joins a client to a port until either hangs up. False if the port is closed."""
        try:
            inner_reader, inner_writer = await asyncio.open_connection(*self._ports[port].getsockname())
        except (KeyError, OSError):
            return False
        inner_writer.write(head)
        self._clients.add(writer)
        copies = [in_background(_copy(reader, inner_writer)), in_background(_copy(inner_reader, writer))]
        await asyncio.wait(copies, return_when=asyncio.FIRST_COMPLETED)
        self._clients.discard(writer)
        inner_writer.close()
        return True

    def _port(self, inner: int) -> int:
        if inner not in self._ports:
            # Linux lets a server listen beside this socket, and hands the port to nobody else.
            self._ports[inner] = reservation = socket.socket()
            reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            reservation.bind(("127.0.0.1", 0))
        return int(self._ports[inner].getsockname()[1])

    def _signal(self, number: signal.Signals) -> None:
        for process in self.processes:
            for send in (os.kill, os.killpg) if process.returncode is None else ():
                with contextlib.suppress(ProcessLookupError):
                    send(process.pid, number)


async def _reap_orphans(leader: Process) -> None:
    """Does at once what a sandbox's init would. Until then, a killed group still seems to exist."""
    await leader.wait()
    with contextlib.suppress(ChildProcessError):
        while True:
            if os.waitpid(-leader.pid, os.WNOHANG) == (0, 0):
                await asyncio.sleep(0.005)


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        while chunk := await reader.read(1 << 16):
            writer.write(chunk)
            await writer.drain()


def _copy_file(source: str, target: str) -> None:
    """Passes over a file that a running sandbox has just removed."""
    with contextlib.suppress(FileNotFoundError):
        shutil.copy2(source, target)


class Host:
    """Has every machine and image."""

    def __init__(self, folder: Path) -> None:
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        self._folder = folder
        self._machines: list[Machine] = []
        self.blank = folder / "blank"
        for name in ("work", "home", "tmp"):
            (self.blank / name).mkdir(parents=True)

    def copy(self, tree: Path) -> Path:
        return shutil.copytree(tree, self._folder / fresh_id(), symlinks=True, copy_function=_copy_file)

    def boot(self, image: Path) -> Machine:
        self._machines.append(Machine(self.copy(image)))
        return self._machines[-1]

    async def close(self) -> None:
        for machine in self._machines:
            await machine.destroy()
        remove_tree(self._folder)
