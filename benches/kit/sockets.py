"""What the kernel holds for the proxy's sockets, which its container is charged for."""

import re
from collections import defaultdict

from kit.process import output_of

BUFFERS = re.compile(r"skmem:\(r(?P<received>\d+),.*?,f(?P<reserved>\d+),w(?P<unsent>\d+),")


def sockets_mib(listening_port: int, upstream_port: int) -> dict[str, float]:
    ports = f"sport = :{listening_port} or dport = :{upstream_port}"
    flags = "--tcp", "--memory", "--extended", "--numeric", "--oneline", "--no-header"
    parts: defaultdict[str, float] = defaultdict(float)
    for line in output_of("nice", "-n5", "ss", *flags, ports).splitlines():
        state, _, _, local, rest = line.split(maxsplit=4)
        side = "callers' sockets" if local.endswith(f":{listening_port}") else "upstream sockets"
        if " ino:0 " in rest:
            # The kernel charges for a connection only once it is accepted, but also after a close.
            if state in ("ESTAB", "CLOSE-WAIT"):
                continue
            side += " that it has closed"
        if buffers := BUFFERS.search(rest):
            for name, size in buffers.groupdict().items():
                parts[f"{name} in {side}"] += int(size) / 2**20
    return parts
