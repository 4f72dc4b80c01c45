"""The testbed runs real daemons on real, private networks, for the tests and the benchmarks."""

from .deployment import (
    MIB,
    RELEASES,
    WITHOUT_RAPTORQ,
    Deployment,
    as_release,
    eventually,
    overriding,
)
from .network import Host, Network, namespaces_work

__all__ = [
    "MIB",
    "RELEASES",
    "WITHOUT_RAPTORQ",
    "Deployment",
    "Host",
    "Network",
    "as_release",
    "eventually",
    "namespaces_work",
    "overriding",
]
