"""Builds a Mininet network for the Go side, one request at a time.

A request on descriptor 3 is a line of JSON: a method of Driver and its
arguments. Its answer, on descriptor 4, holds "result" or "error".
"""

import json
import os
import signal
import sys
from typing import Any

from huecache_mininet import BMv2Switch, prompt, run
from mininet.log import setLogLevel  # type: ignore[import]
from mininet.net import Mininet  # type: ignore[import]


class Driver:
    def __init__(self) -> None:
        # Mininet's own start-up would change sysctls of the whole machine.
        Mininet.inited = True
        self.net = Mininet(controller=None, build=False)

    def host(self, name: str) -> int:
        return int(self.net.addHost(name, ip=None).pid)

    def switch(self, name: str) -> dict[str, Any]:
        node = self.net.addSwitch(
            name, cls=BMv2Switch, inNamespace=True, directory=os.getcwd()
        )
        return {"pid": node.pid, "address": node.address}

    def link(self, ends: list[dict[str, str]], mtu: int) -> list[int]:
        a, b = ends
        link = self.net.addLink(
            a["node"], b["node"],
            intfName1=a["name"], intfName2=b["name"],
            addr1=a["mac"], addr2=b["mac"],
        )
        intfs = link.intf1, link.intf2
        for intf in intfs if mtu else ():
            run(intf.node, "ip", "link", "set", intf.name, "mtu", str(mtu))
        return [intf.node.ports[intf] for intf in intfs]

    def start(self, name: str) -> None:
        self.net[name].start()

    def kill(self, name: str) -> None:
        self.net[name].kill()

    def prompt(self) -> None:
        prompt(self.net)


def main() -> None:
    setLogLevel("output")
    # Unwinding gives the terminal back.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    driver = Driver()
    for descriptor in 3, 4:
        os.set_inheritable(descriptor, False)
    with open(3) as requests, open(4, "w", buffering=1) as answers:
        for line in requests:
            request = json.loads(line)
            try:
                method = getattr(driver, request["method"])
                answer = {"result": method(*request["arguments"])}
            except Exception as error:
                answer = {"error": str(error) or repr(error)}
            print(json.dumps(answer), file=answers)
    for node in driver.net.values():
        node.terminate()


if __name__ == "__main__":
    main()
