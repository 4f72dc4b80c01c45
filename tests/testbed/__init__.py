"""Real daemons on real, private networks: for the tests and for the benchmarks."""

from .deployment import MIB, Deployment, eventually
from .network import Host, Network, namespaces_work

__all__ = ["MIB", "Deployment", "Host", "Network", "eventually", "namespaces_work"]
