"""Builds a Mininet network from any topology file that huecache reads.

The file's Nth node becomes the switch sN, with the cache host cN and the
client hN. The host `origin` hangs off the first egress node. Run as a program,
it opens Mininet's prompt. docs/start/mininet.md has the details.
"""

import argparse
import heapq
import ipaddress
import json
import os
import sys
from collections.abc import Sequence
from typing import Any

from huecache_link import ShapedLink
from huecache_mininet import (
    BMv2Switch, IPv6Host, P4RuntimeSwitch, Route, XDPSwitch, huecache, prompt,
    run,
)
from mininet.log import setLogLevel  # type: ignore[import]
from mininet.net import Mininet  # type: ignore[import]

SITE = "fd68:7565:cac4::/48"
ORIGIN = "2001:db8::80"
SWITCHES = {"xdp": XDPSwitch, "bmv2": BMv2Switch}


def pool(node: int, site: str = SITE) -> str:
    """Return the /60 that is routed to a node's cache."""
    first = ipaddress.IPv6Network(site).network_address + (node << 68)
    return f"{first}/60"


def hosts_prefix(node: int) -> str:
    return f"2001:db8:{node:x}::/48"


def cache_address(node: int) -> str:
    return f"2001:db8:{node:x}::c"


def client_address(node: int) -> str:
    return f"2001:db8:{node:x}::1"


class Network(Mininet):  # type: ignore[misc]
    """A topology's switches, hosts and links. start() also sets the routes.

    `delay` and `bandwidth` give the links those of the file. `sockets` is a
    directory for the switches' Unix sockets, sN.sock. `reading` has further
    flags of `huecache topology`, and `switch_options` go to every switch.
    """

    def __init__(
        self,
        topology: str,
        switch: type[P4RuntimeSwitch] = XDPSwitch,
        delay: bool = False,
        bandwidth: bool = False,
        site: str = SITE,
        sockets: str = "",
        reading: Sequence[str] = (),
        **switch_options: Any,
    ) -> None:
        listing = huecache("topology", "--list", "--json", *reading, topology)
        self.map = json.loads(listing)
        self.map.setdefault("link_list", [])
        self.site = site
        # Nodes are numbered as `huecache plan` numbers them.
        self.numbers: dict[str, int] = {
            node["name"]: number
            for number, node in enumerate(self.map["node_list"], 1)
        }
        self.trees = {n: self._tree(n) for n in self.numbers.values()}
        self.egress = self._find_egress()
        super().__init__(
            switch=switch, host=IPv6Host, controller=None, build=False
        )
        try:
            self._add_nodes(sockets, switch_options)
            self._add_links(delay, bandwidth)
        except BaseException:
            self.stop()
            raise

    def _tree(self, root: int) -> dict[int, tuple[float, int]]:
        """Give each node that reaches root its delay, and its next hop."""
        neighbours: dict[int, list[tuple[int, float]]] = {}
        for link in self.map["link_list"]:
            a, b = self.numbers[link["a"]], self.numbers[link["b"]]
            neighbours.setdefault(a, []).append((b, link["delay_ms"]))
            neighbours.setdefault(b, []).append((a, link["delay_ms"]))
        tree: dict[int, tuple[float, int]] = {}
        queue = [(0.0, 0, root, root)]
        while queue:
            delay, hops, node, next_hop = heapq.heappop(queue)
            if node in tree:
                continue
            tree[node] = delay, next_hop
            for other, more in neighbours.get(node, []):
                heapq.heappush(queue, (delay + more, hops + 1, other, node))
        return tree

    def _find_egress(self) -> int:
        """Return the file's first egress, or else the most central node."""
        if self.map["origins"]:
            return self.numbers[self.map["origins"][0]]

        def remoteness(node: int) -> tuple[int, float]:
            tree = self.trees[node]
            return -len(tree), sum(delay for delay, _ in tree.values())

        return min(self.trees, key=remoteness)

    def _add_nodes(self, sockets: str, options: dict[str, Any]) -> None:
        for n in self.numbers.values():
            address = sockets and f"unix:{sockets}/s{n}.sock"
            switch = self.addSwitch(f"s{n}", address=address, **options)
            cache = self.addHost(f"c{n}", ip=None, address=cache_address(n))
            client = self.addHost(f"h{n}", ip=None, address=client_address(n))
            self.addLink(cache, switch)
            self.addLink(client, switch)
        origin = self.addHost("origin", ip=None, address=ORIGIN)
        self.addLink(origin, f"s{self.egress}")

    def _add_links(self, delay: bool, bandwidth: bool) -> None:
        for link in self.map["link_list"]:
            ends = [f"s{self.numbers[link[end]]}" for end in ("a", "b")]
            delay_ms = link["delay_ms"] if delay else 0
            bandwidth_bps = link.get("bandwidth_bps", 0) if bandwidth else 0
            if delay_ms or bandwidth_bps:
                self.addLink(*ends, cls=ShapedLink, delay_ms=delay_ms,
                             bandwidth_bps=bandwidth_bps)
            else:
                self.addLink(*ends)

    def routes(self, node: int) -> list[Route]:
        """Return a switch's routes, which follow the paths of least delay."""
        switch = self[f"s{node}"]
        towards = {
            pool(node, self.site): f"c{node}",
            f"{cache_address(node)}/128": f"c{node}",
            f"{client_address(node)}/128": f"h{node}",
        }
        for root, tree in self.trees.items():
            if node in tree and root != node:
                next_hop = f"s{tree[node][1]}"
                towards[pool(root, self.site)] = next_hop
                towards[hosts_prefix(root)] = next_hop
        if node == self.egress:
            towards["::/0"] = "origin"
        elif node in self.trees[self.egress]:
            towards["::/0"] = f"s{self.trees[self.egress][node][1]}"
        # Asking an interface for its address takes a command.
        hops = {name: switch.route("", self[name])
                for name in set(towards.values())}
        return [hops[name] | {"prefix": prefix}
                for prefix, name in towards.items()]

    def start(self) -> None:
        super().start()
        for node in self.numbers.values():
            self[f"s{node}"].add_routes(self.routes(node))

    def load_plan(self, plan: str) -> None:
        """Give every switch its entries of `huecache plan --json`'s output."""
        for name, node in self.numbers.items():
            self[f"s{node}"].table(
                "load", plan, f"--node={name}", "--site", self.site
            )

    def answer_for_site(self) -> None:
        """Have any server on a cache host take the connections steered there.

        `huecache cache --interface` sets its own host up, without this.
        """
        for node in self.numbers.values():
            run(self[f"c{node}"], "ip", "-6", "route", "add", "local",
                self.site, "dev", "lo")

    def configuration(self) -> dict[str, Any]:
        """Return the settings of a controller that runs on `origin`."""
        nodes = []
        for name, node in self.numbers.items():
            switch = self[f"s{node}"]
            reach = {"address": switch.address, "device_id": switch.device_id}
            if isinstance(switch, BMv2Switch):
                reach["routes"] = self.routes(node)
            nodes.append({
                "name": name, "id": node, "egress": node == self.egress,
                "switch": reach,
            })
        links = [
            {key: link[key] for key in ("a", "b", "delay_ms")}
            for link in self.map["link_list"]
        ]
        return {
            "version": 1, "listen": f"[{ORIGIN}]:9560", "insecure": True,
            "site": self.site, "links": links, "nodes": nodes,
        }


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology", help="a file that huecache topology reads")
    parser.add_argument("--switch", choices=SWITCHES, default="xdp")
    parser.add_argument("--delay", action="store_true",
                        help="give links the file's delays")
    parser.add_argument("--bandwidth", action="store_true",
                        help="give links the file's bandwidths")
    parser.add_argument("--plan", metavar="FILE",
                        help="load this plan, and have cN answer for the site")
    parser.add_argument("--sockets", metavar="DIRECTORY", default=".",
                        help="where the switches' sockets go (default: here)")
    return parser.parse_args()


def _run(arguments: argparse.Namespace) -> None:
    if os.geteuid() != 0:
        raise RuntimeError("Mininet needs root")
    setLogLevel("output")
    # Mininet's own start-up would change sysctls of the whole machine.
    Mininet.inited = True
    net = Network(arguments.topology, SWITCHES[arguments.switch],
                  arguments.delay, arguments.bandwidth,
                  sockets=arguments.sockets)
    try:
        net.start()
        if arguments.plan:
            net.load_plan(arguments.plan)
            net.answer_for_site()
        for name, node in net.numbers.items():
            address = net[f"s{node}"].address
            print(f"s{node} c{node} h{node}\t{name}\t{address}", flush=True)
        prompt(net)
    finally:
        net.stop()


if __name__ == "__main__":
    try:
        _run(_parse_arguments())
    except RuntimeError as failure:
        sys.exit(f"huecache_network: {failure}")
