import pytest

from codedcast_protocol.repair.outgoing import History
from codedcast_protocol.repair.path import Path
from codedcast_protocol.repair.peer import Peer
from codedcast_protocol.repair.probing import Prober


@pytest.mark.parametrize("receivers", [2, 12, 50, 300])
def test_a_new_rate_is_probed_at_once_however_large_the_group(receivers):
    peers = [Peer(str(number), 1 << 20, Path(1500, reporting=True)) for number in range(receivers)]
    prober = Prober(History(), peers, None)
    prober.on_probe(10.0, idle=False)
    assert not prober.due(peers, 1e6, 10.001)
    prober.ask_now(10.001)
    assert prober.due(peers, 1e6, 10.002)
