"""A Mininet link with a delay and a bandwidth, for any kind of switch."""

from typing import Any

from huecache_mininet import run, stop_offloads
from mininet.link import Link  # type: ignore[import]
from mininet.node import Node  # type: ignore[import]
from mininet.util import makeIntfPair  # type: ignore[import]

# The bridge's ports, with their MAC addresses.
ENDS = {"end1": "02:00:00:ff:00:01", "end2": "02:00:00:ff:00:02"}
# Packets that a link may hold while it delays them.
DELAYED_PACKETS = 100_000
# A token bucket must hold a jumbo frame, and what passes between two timers.
LEAST_BURST_BYTES = 16_384
BURST_SECONDS = 0.004
MOST_BURST_BYTES = 1 << 27


class ShapingError(RuntimeError):
    """The kernel cannot give a link its delay or its bandwidth."""


class ShapedLink(Link):  # type: ignore[misc]
    """A link whose frames cross a bridge with queues, in a namespace.

    Mininet's TCLink puts the queues on the nodes' own interfaces, where XDP's
    redirects pass them by. Each direction has the whole delay and bandwidth.
    A value of 0 means no delay, or no limit.
    """

    def __init__(
        self,
        node1: Node,
        node2: Node,
        delay_ms: float = 0,
        bandwidth_bps: float = 0,
        **params: Any,
    ) -> None:
        self.wire = Node(f"{node1}-{node2}")
        try:
            run(self.wire, "sysctl", "-qw",
                "net/ipv6/conf/default/disable_ipv6=1")
            run(self.wire, "ip", "link", "add", "wire", "up", "type", "bridge",
                "mcast_snooping", "0")
            super().__init__(node1, node2, **params)
            for end in ENDS:
                self._shape(end, delay_ms, bandwidth_bps)
        except BaseException:
            self.wire.terminate()
            raise

    def makeIntfPair(
        self,
        name1: str,
        name2: str,
        address1: str | None,
        address2: str | None,
        node1: Node,
        node2: Node,
        **options: Any,
    ) -> None:
        sides = (name1, address1, node1), (name2, address2, node2)
        for end, (name, address, node) in zip(ENDS, sides):
            # Mininet takes both addresses or neither.
            own = address and ENDS[end]
            makeIntfPair(name, end, address, own, node, self.wire, **options)
            stop_offloads(self.wire, end)
            # With GRO it takes the frames that XDP redirects.
            run(self.wire, "ethtool", "-K", end, "gro", "on")
            run(self.wire, "ip", "link", "set", end, "master", "wire", "up")

    def _shape(self, end: str, delay_ms: float, bandwidth_bps: float) -> None:
        parent = ["root"]
        if delay_ms > 0:
            self._add_queue(
                end, ["root", "handle", "1:"], "netem", "delay",
                ["delay", f"{delay_ms * 1000:.0f}us",
                 "limit", str(DELAYED_PACKETS)],
            )
            parent = ["parent", "1:1"]
        if bandwidth_bps > 0:
            burst = int(bandwidth_bps / 8 * BURST_SECONDS)
            burst = min(max(burst, LEAST_BURST_BYTES), MOST_BURST_BYTES)
            self._add_queue(
                end, parent, "tbf", "bandwidth",
                ["rate", f"{bandwidth_bps:.0f}bit", "burst", str(burst),
                 "latency", "50ms"],
            )

    def _add_queue(
        self, end: str, place: list[str], kind: str, what: str,
        settings: list[str],
    ) -> None:
        try:
            run(self.wire, "tc", "qdisc", "add", "dev", end, *place, kind,
                *settings)
        except RuntimeError as error:
            raise ShapingError(
                f"links cannot have a {what} here. That takes the kernel's "
                f"{kind} queue (CONFIG_NET_SCH_{kind.upper()}, or modprobe "
                f"sch_{kind}); without it, leave the {what} out. {error}"
            ) from error

    def delete(self) -> None:
        super().delete()
        self.wire.terminate()
