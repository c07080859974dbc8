"""Uses the Mininet modules as a user's script would. It raises at a fault."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from huecache_link import ShapingError
from huecache_mininet import huecache
from huecache_network import ORIGIN, SWITCHES, Network, client_address
from mininet.net import Mininet  # type: ignore[import]

BITS_PER_SECOND = 8_000_000
DELAY_MS = 50
FILE_BYTES = 400_000
TOPOLOGY = f"""a,b,delay_ms,bandwidth
-- New York,7,{DELAY_MS},{BITS_PER_SECOND}bps
7,Zürich,1,1Gbps
"""
# The content /file, as the switches are told below.
STEERED = "fd68:7565:cac4::abc:def"


def seconds_to_fetch(host: Any, address: str, path: str) -> float:
    began = time.monotonic()
    out, err, status = host.pexec([
        "curl", "-gsS", "--max-time", "60", "--retry", "60", "--retry-delay",
        "1", "--retry-connrefused", f"http://[{address}]/{path}",
    ])
    took = time.monotonic() - began
    assert status == 0 and out == Path(path).read_text(), (address, err)
    return took


def serve(host: Any) -> Any:
    return host.popen([sys.executable, "-m", "http.server", "-b", "::", "80"])


def check(net: Network, least_seconds: float) -> None:
    """Fetch by routes, and then through a tunnel across the slow link."""
    net.start()
    servers = [serve(net[name]) for name in ("origin", "c1", "h1")]
    try:
        seconds_to_fetch(net["h3"], ORIGIN, "small")
        seconds_to_fetch(net["h3"], client_address(1), "small")
        Path("plan.json").write_text('{"placement": {}}')
        Path("controller.yaml").write_text(json.dumps(net.configuration()))
        for name, node in net.numbers.items():
            huecache("table", "load", "plan.json", "--config",
                     "controller.yaml", f"--switch={name}")
            net[f"s{node}"].table("set", "content", "00000abc0def", "node=1")
        net.answer_for_site()
        seconds_to_fetch(net["h3"], STEERED, "small")
        # Load only makes it slower, so this holds on any machine.
        assert seconds_to_fetch(net["h3"], STEERED, "large") >= least_seconds
    finally:
        for server in servers:
            server.kill()
            server.wait()


def main(kind: str, shaping: str) -> None:
    # Marked as initialised, Mininet leaves the machine's sysctls alone.
    Mininet.inited = True
    Path("net.csv").write_text(TOPOLOGY)
    Path("small").write_text("hello")
    Path("large").write_text("x" * FILE_BYTES)
    options: dict[str, Any] = {"log_file": "switches.log", shaping: True}
    if kind == "bmv2":
        options |= {"pcap_directory": "pcaps", "log_level": "info",
                    "target_arguments": ["--priority-queues", "2"]}
    try:
        net = Network("net.csv", SWITCHES[kind], **options)
    except ShapingError as error:
        print(error)
        return
    least_seconds = {
        "bandwidth": 0.8 * 8 * FILE_BYTES / BITS_PER_SECOND,
        "delay": 4 * DELAY_MS / 1000,
    }
    try:
        check(net, least_seconds[shaping])
        command = Path(f"/proc/{net['s1'].process.pid}/cmdline").read_text()
    finally:
        net.stop()
    if kind == "bmv2":
        assert "--log-level\0info" in command and "queues\x002" in command
        assert Path("pcaps/s3-eth2_in.pcap").stat().st_size > 24
        assert "Adding interface" in Path("switches.log").read_text()
    print("the network works")


if __name__ == "__main__":
    main(*sys.argv[1:])
