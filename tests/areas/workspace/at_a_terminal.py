"""Uses `holdfast` as a person at a terminal does. `$S` is the session."""

import os
import pty
import re
import signal
import subprocess
import termios
from pathlib import Path

SESSION = os.environ["S"]
ours, theirs = pty.openpty()


def start(*arguments):
    return subprocess.Popen(["holdfast", *arguments], stdin=theirs, stdout=theirs, stderr=theirs)


def expect(pattern):
    seen = ""
    while not (found := re.search(pattern, seen)):
        seen += os.read(ours, 4096).decode(errors="replace")
    return found


modes = termios.tcgetattr(theirs)
termios.tcsetwinsize(ours, (30, 100))
shell = start("shell", SESSION)
expect(r"[#$] $")
os.write(ours, b"kept=yes; stty size\r")
expect("30 100")
termios.tcsetwinsize(ours, (50, 150))
shell.send_signal(signal.SIGWINCH)
os.write(ours, b"until stty size | grep '^50'; do sleep 0.05; done\r")
expect("50 150")
os.write(ours, b"\x10\x11")
command = expect(r"holdfast attach \S+ (cmd_\w+)\s")[1]
assert shell.wait() == 0 and termios.tcgetattr(theirs) == modes

again = start("attach", SESSION, command)
expect("50 150")
os.write(ours, b"echo kept $kept; exit 6\r")
expect("kept yes")
assert again.wait() == 6 and termios.tcgetattr(theirs) == modes

Path("large").write_bytes(bytes(3 << 20))
for ends in (["large", f"{SESSION}:"], [f"{SESSION}:large", "back"]):
    copy = start("cp", *ends)
    expect("3.00 MiB of 3.00 MiB")
    assert copy.wait() == 0
print("all as expected")
