"""The one address on which the driver listens for its workers. Dask's default is all of them."""

from __future__ import annotations

import ipaddress
import os
import socket
from contextlib import suppress
from ipaddress import IPv4Interface

import psutil

from trajecta.cluster.errors import ClusterInputError
from trajecta.cluster.slurm import commands

NETWORK = "TRAJECTA_NETWORK"
"""In a submitted driver, the network that ``interface`` stood for on the login node."""


def own_address(interface: str | None) -> IPv4Interface:
    """``interface`` lists names or networks between commas, and the first that is here counts."""
    here = _interfaces()
    if interface is None:
        with suppress(OSError):
            return IPv4Interface(socket.gethostbyname(socket.gethostname()))
    for wanted in [*interface.split(","), os.environ.get(NETWORK, "")] if interface else []:
        if wanted.strip() in here:
            return here[wanted.strip()]
        with suppress(ValueError):
            network = ipaddress.ip_network(wanted.strip(), strict=False)
            for address in here.values():
                if address.ip in network:
                    return address
    raise ClusterInputError(
        f'cluster.interface: "{interface or socket.gethostname()}" has no address on '
        f"{socket.gethostname()}. The interfaces are {_choices()}. If hosts name a network "
        'differently, give every name, as in "ib0,ibp65s0", or its addresses, as in "10.1.0.0/16".'
    )


def require_reachable(address: IPv4Interface) -> None:
    """Refuse the loopback address that some hosts' names resolve to, if there are other nodes."""
    if address.is_loopback:
        nodes = {name.split(".")[0] for (name,) in commands.cluster_table("%n", by_node=True)}
        if nodes - {"localhost", socket.gethostname().split(".")[0]}:
            raise ClusterInputError(
                f"cluster.interface: this machine's name stands for {address.ip}, which other "
                f"nodes cannot reach. Name the network they share: {_choices()}."
            )


def _interfaces() -> dict[str, IPv4Interface]:
    return {
        name: IPv4Interface(f"{address.address}/{address.netmask or 32}")
        for name, addresses in psutil.net_if_addrs().items()
        for address in reversed(addresses)  # so that an interface's first address wins
        if address.family == socket.AF_INET
    }


def _choices() -> str:
    return ", ".join(f'"{name}" ({address.ip})' for name, address in _interfaces().items())
