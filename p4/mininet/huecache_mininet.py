"""Mininet classes for huecache: BMv2 and XDP switches, and hosts for them.

docs/start/mininet.md shows how to use them in a script of your own.
"""

import ctypes
import functools
import ipaddress
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import Any

from mininet.cli import CLI  # type: ignore[import]
from mininet.net import Mininet  # type: ignore[import]
from mininet.node import Host, Node, Switch  # type: ignore[import]

PROGRAM = "simple_switch_grpc"
START_SECONDS = 60
FIRST_THRIFT_PORT = 9090
PR_SET_PDEATHSIG = 1
# The P4 program answers for its registers on this port.
CPU_PORT = 510
# Whatever is at the far end of a link has this permanent neighbour entry.
GATEWAY = "fe80::1"
LOG_LEVELS = "trace", "debug", "info", "warn", "error", "off"

Route = dict[str, Any]


def run(node: Node, *command: str) -> None:
    """Run a command in a node, with no shell, and raise if it fails."""
    out, err, status = node.pexec(list(command))
    if status != 0:
        raise RuntimeError(f"{node}: {' '.join(command)}: {out}{err}".strip())


def stop_offloads(node: Node, interface: str) -> None:
    """Have a veth compute checksums and split segments itself."""
    run(node, "ethtool", "-K", interface, "tx", "off", "gso", "off")


def _start_ipv6(node: Node, interface: str) -> None:
    settings = f"net/ipv6/conf/{interface}"
    run(node, "sysctl", "-qw", f"{settings}/accept_dad=0")
    run(node, "sysctl", "-qw", f"{settings}/disable_ipv6=0")
    stop_offloads(node, interface)


def _far_end(intf: Any) -> Any:
    return intf.link.intf2 if intf.link.intf1 is intf else intf.link.intf1


def huecache(*arguments: str, stdin: str = "") -> str:
    """Run huecache and return its output. Its warnings are passed on."""
    _need("huecache", "build it with make, and add its directory")
    done = subprocess.run(
        ["huecache", *arguments], input=stdin, capture_output=True, text=True
    )
    if done.returncode != 0:
        raise RuntimeError(done.stderr.strip())
    sys.stderr.write(done.stderr)
    return done.stdout


def _need(program: str, remedy: str) -> None:
    if not shutil.which(program):
        raise RuntimeError(f"{program} is not on PATH; {remedy}")


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


@functools.cache
def _has_option(option: str) -> bool:
    """Say whether this build of BMv2 takes an option; it refuses others."""
    usage = subprocess.run([PROGRAM, "--help"], capture_output=True, text=True)
    return option in usage.stdout + usage.stderr


_thrift_ports = itertools.count(FIRST_THRIFT_PORT)


def _free_thrift_port() -> int:
    """Return a port that no other switch here has, and that is not in use."""
    while True:
        port = next(_thrift_ports)
        with socket.socket() as probe:
            try:
                probe.bind(("", port))
            except OSError:
                continue
        return port


class P4RuntimeSwitch(Switch):  # type: ignore[misc]
    """A switch that is one process, and waits for entries over P4Runtime.

    It serves at `address`, by default a Unix socket in a directory that only
    root can enter. `arguments` go to its program, whose output goes to
    `log_file`.
    """

    def __init__(
        self,
        name: str,
        address: str = "",
        device_id: int = 1,
        arguments: Sequence[str] = (),
        log_file: str = "",
        **params: Any,
    ) -> None:
        # Only OpenFlow uses a datapath ID, but Mininet insists on one.
        params.setdefault("dpid", "1")
        parent = params.pop("directory", None)
        super().__init__(name, **params)
        self.directory = tempfile.mkdtemp(prefix="switch-", dir=parent)
        self.address = address or f"unix:{self.directory}/p4rt"
        if self.socket_path():
            self.address = "unix:" + os.path.abspath(self.socket_path())
        self.device_id = device_id
        self.arguments = list(arguments)
        self.log_file = os.path.abspath(log_file or f"{self.directory}/log")
        self.process: subprocess.Popen[bytes] | None = None

    def socket_path(self) -> str:
        """Return the file of its Unix socket, or "" if it serves on TCP."""
        scheme, _, path = self.address.partition(":")
        return path if scheme == "unix" else ""

    def data_ports(self) -> dict[int, Any]:
        """Return its interfaces by port number."""
        return {n: intf for n, intf in self.intfs.items() if intf.name != "lo"}

    def route(self, prefix: str, neighbour: Node) -> Route:
        """Describe a route through a neighbour, as the controller takes it."""
        near, far = self.connectionsTo(neighbour)[0]
        return {
            "prefix": prefix,
            "port": self.ports[near],
            "source": near.updateMAC(),
            "destination": far.updateMAC(),
        }

    def add_routes(self, routes: Sequence[Route]) -> None:
        """Install results of route() in a switch that has started."""
        raise NotImplementedError

    def prepare(self) -> list[str]:
        """Set the ports up, and return the command that runs the switch."""
        raise NotImplementedError

    def table(self, *arguments: str, stdin: str = "") -> str:
        """Run `huecache table` on this switch, and return its output."""
        target = ["--switch", self.address, "--device-id", str(self.device_id)]
        return huecache("table", *arguments, *target, stdin=stdin)

    def start(self, controllers: object = None) -> None:
        """Start the switch, and return once it takes connections."""
        self.launch()
        self.wait_ready()

    def launch(self) -> None:
        """Start the switch without waiting for it."""
        command = self.prepare()
        with open(self.log_file, "ab") as log:
            self.process = self.popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.directory,
                preexec_fn=_die_with_parent,
            )

    def wait_ready(self) -> None:
        """Raise, with the switch's log, unless it comes to listen."""
        deadline = time.monotonic() + START_SECONDS
        while self.process and self.process.poll() is None:
            if self.connected():
                return
            if time.monotonic() > deadline:
                break
            time.sleep(0.02)
        self.kill()
        with open(self.log_file, errors="replace") as log:
            raise RuntimeError(f"{self} did not start: {log.read()}")

    def connected(self) -> bool:
        """Say whether the P4Runtime server takes connections."""
        if not self.socket_path():
            port = self.address.rpartition(":")[2]
            listeners = self.pexec(["ss", "-Hltnp", f"sport = :{port}"])[0]
            pid = self.process.pid if self.process else 0
            return f"pid={pid}," in listeners
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(self.socket_path()) == 0

    def kill(self) -> None:
        """End the switch's process, as a crash would. Its links stay."""
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def restart(self) -> None:
        """Kill the switch's process, and start another."""
        self.kill()
        self.start()

    def terminate(self) -> None:
        was_running = self.process is not None
        self.kill()
        if was_running and os.path.exists(self.socket_path()):
            os.remove(self.socket_path())
        super().terminate()
        shutil.rmtree(self.directory, ignore_errors=True)


class BMv2Switch(P4RuntimeSwitch):
    """A simple_switch_grpc that waits for a controller to give it a program.

    Mininet's port numbers are the switch's. With `pcap_directory`, it writes
    each port's frames there. `target_arguments` follow the "--" of its command
    line. A BMv2 that was built with Thrift also listens on `thrift_port`.
    """

    def __init__(
        self,
        name: str,
        address: str = "",
        device_id: int = 1,
        thrift_port: int = 0,
        log_level: str = "warn",
        pcap_directory: str = "",
        target_arguments: Sequence[str] = (),
        **params: Any,
    ) -> None:
        _need(
            PROGRAM,
            "install it as https://github.com/p4lang/behavioral-model says",
        )
        if log_level not in LOG_LEVELS:
            raise ValueError(f"log_level is one of {', '.join(LOG_LEVELS)}")
        super().__init__(name, address, device_id, **params)
        self.thrift_port = thrift_port or _free_thrift_port()
        self.log_level = log_level
        self.pcap_directory = pcap_directory and os.path.abspath(
            pcap_directory
        )
        self.target_arguments = list(target_arguments)

    def prepare(self) -> list[str]:
        command = [PROGRAM, "--no-p4", "--device-id", str(self.device_id)]
        command += ["--log-console", "--log-level", self.log_level]
        # The defaults of these two are the same for every switch.
        if _has_option("--thrift-port"):
            command += ["--thrift-port", str(self.thrift_port)]
        if _has_option("--notifications-addr"):
            notifications = f"ipc://{self.directory}/notifications"
            command += ["--notifications-addr", notifications]
        if self.pcap_directory:
            os.makedirs(self.pcap_directory, exist_ok=True)
            command += [f"--pcap={self.pcap_directory}"]
        for port, intf in self.data_ports().items():
            # The kernel sees every frame too, and must not act on it.
            ipv6 = f"net/ipv6/conf/{intf.name}/disable_ipv6"
            run(self, "sysctl", "-qw", f"{ipv6}=1")
            # With offloads on, libpcap's buffer holds only 32 frames.
            stop_offloads(self, intf.name)
            command += ["--interface", f"{port}@{intf.name}"]
        # Without an address it would listen on every interface.
        target = ["--grpc-server-addr", self.address, *self.target_arguments]
        if not any(word.startswith("--cpu-port") for word in target):
            target += ["--cpu-port", str(CPU_PORT)]
        return [*command, *self.arguments, "--", *target]

    def add_routes(self, routes: Sequence[Route]) -> None:
        form = "routes {prefix} port={port} source={source} "
        form += "destination={destination}\n"
        lines = "".join(form.format_map(route) for route in routes)
        self.table("load", "-", stdin=lines)


class XDPSwitch(P4RuntimeSwitch):
    """A Linux router in a namespace of its own, with `huecache switch`.

    Its pipeline goes on forwarding while its process is killed. A TCP
    `address` is in that namespace.
    """

    def __init__(self, name: str, **params: Any) -> None:
        _need("huecache", "build it with make, and add its directory")
        params["inNamespace"] = True
        super().__init__(name, **params)
        # The mount is in the node's own namespace, and ends with it.
        self.pins = os.path.join(self.directory, "bpf")
        os.mkdir(self.pins)
        run(self, "mount", "-t", "bpf", "bpf", self.pins)
        run(self, "ip", "link", "set", "lo", "up")
        run(self, "sysctl", "-qw", "net/ipv6/conf/all/forwarding=1")

    def prepare(self) -> list[str]:
        command = ["huecache", "switch", "--listen", self.address]
        command += ["--device-id", str(self.device_id), "--mode", "native"]
        command += ["--pin-dir", f"{self.pins}/huecache", "--probe-mtu=false"]
        # Many switches share the machine.
        command += ["--content-entries", "65536", "--flows", "65536"]
        for intf in self.data_ports().values():
            _start_ipv6(self, intf.name)
            # A veth takes redirected frames only with GRO or an XDP program.
            far = _far_end(intf)
            if not isinstance(far.node, XDPSwitch):
                run(far.node, "ethtool", "-K", far.name, "gro", "on")
            command += ["--interface", intf.name]
        return command + self.arguments

    def wait_ready(self) -> None:
        """Also wait for the pipeline, which is attached after listening."""
        super().wait_ready()
        target = ["--switch", self.address, "--device-id", str(self.device_id)]
        self.pexec(["huecache", "table", "count", *target])
        super().wait_ready()

    def add_routes(self, routes: Sequence[Route]) -> None:
        lines = ""
        for route in routes:
            device = self.intfs[route["port"]].name
            mac = route["destination"]
            lines += f"neighbour replace {GATEWAY} lladdr {mac} dev {device}\n"
            lines += f"route replace {route['prefix']} via {GATEWAY} "
            lines += f"dev {device}\n"
        batch = os.path.join(self.directory, "routes")
        with open(batch, "w") as file:
            file.write(lines)
        run(self, "ip", "-6", "-batch", batch)


class IPv6Host(Host):  # type: ignore[misc]
    """A host with IPv6 on and offloads off, as BMv2 and XDP need.

    With `address`, such as "2001:db8::1", it has that address and a default
    route through whatever its first link leads to.
    """

    def config(self, address: str = "", **params: Any) -> Any:
        result = super().config(**params)
        for intf in self.intfList():
            _start_ipv6(self, intf.name)
        if address:
            self._attach(ipaddress.IPv6Address(address))
        return result

    def _attach(self, address: ipaddress.IPv6Address) -> None:
        near = self.defaultIntf()
        device = "dev", near.name
        run(self, "ip", "address", "add", f"{address}/128", *device, "nodad")
        # BMv2 answers no neighbour solicitation.
        mac = ("lladdr", _far_end(near).updateMAC())
        run(self, "ip", "neighbour", "replace", GATEWAY, *mac, *device)
        run(self, "ip", "route", "replace", "::/0", "via", GATEWAY, *device)


def prompt(net: Mininet) -> None:
    """Run Mininet's prompt on a terminal, or on the lines of a pipe."""
    if not sys.stdin.isatty():
        for line in sys.stdin:
            if _Once(net, line).stop:
                break
        return
    # As the terminal's foreground, the prompt gets Ctrl-C for itself.
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    foreground = os.tcgetpgrp(0)
    os.tcsetpgrp(0, os.getpgrp())
    try:
        _Prompt(net)
    finally:
        os.tcsetpgrp(0, foreground)


class _Prompt(CLI):  # type: ignore[misc]
    # Otherwise Mininet leaves a history file in the home directory.
    readlineInited = True


class _Once(_Prompt):
    """Runs one line of a pipe, whose later lines are no input to it."""

    def __init__(self, net: Mininet, line: str) -> None:
        self.line = line
        self.stop = False
        silent, writer = os.pipe()
        with open(silent) as stdin, open(writer, "w"):
            super().__init__(net, stdin=stdin)

    def run(self) -> None:
        self.stop = bool(self.onecmd(self.precmd(self.line.strip())))
