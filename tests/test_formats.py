"""These tests spell out format 1. What a release has stored must open in every later release."""

import json
import sqlite3
from contextlib import closing

from codedcast_client.store import Store
from codedcast_coding.codes.arrays import Grid, Subset
from codedcast_coding.codes.shares import WHOLE, RandomShare, Scatter, SlotShare
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_coding.stripes import Stripe, checksum, stripe_digest
from codedcast_protocol.control.messages import Manifest
from codedcast_server.plan.saved import SavedPlan, load_plan
from codedcast_server.registry import Registry

DATA = bytes(range(251)) * 600
STRIPE, SMALL = Stripe(stripe_digest(DATA), len(DATA)), Stripe(stripe_digest(b"small"), 5)
MANIFEST = Manifest("a/b", len(DATA), 7, b"v", 1 << 20, STRIPE.digest)
SHARES = (
    SlotShare(Subset(7, 3), 2),
    SlotShare(Grid(3, 3), 5),
    RandomShare(Scatter(1, 1 << 22, 16), 9),
)
ARRAYS = Subset(12, 3), Subset(300, 2), Grid(10, 6), Grid(16, 6)
PLAN = SavedPlan(
    Plan("auto", (Zone(1, WHOLE), Zone(1, Grid(3, 3))), 9), "text", ("a", "b"), (0.75, 0.25), 1.0, 1
)


def test_shares_and_stripes_are_cut_as_ever():
    cuts = [checksum(share.cut(STRIPE, DATA)).hex()[:16] for share in SHARES]
    assert cuts == ["09be5934651a99e4", "7b5b5d129ec73469", "fad42f31e68761c2"]
    assert [array.stripe_bytes >> 20 for array in ARRAYS] == [1, 2, 2, 8]
    assert stripe_digest(DATA * 9).hex()[:16] == "c6e436c6b0ef2091"


def test_a_store_of_format_1_opens(tmp_path):
    (tmp_path / "store.json").write_text('{"format": 1, "identity": "ab"}')
    (tmp_path / "pieces").mkdir()
    name = f"{STRIPE.digest.hex()}.91a557686f6c65.24e32496d93f1d1f43fd3d80c32fc8fc"
    (tmp_path / "pieces" / name).write_bytes(DATA)
    with closing(sqlite3.connect(tmp_path / "small.sqlite")) as database:
        database.executescript(f"""
            CREATE TABLE manifests (key BLOB PRIMARY KEY, manifest BLOB);
            INSERT INTO manifests VALUES (X'24BD83C606A1D8B730BD3968',
                X'96A3612F62CE00024C4807C40176CE00100000C420{STRIPE.digest.hex()}');
            CREATE TABLE shares (digest BLOB PRIMARY KEY, share BLOB, checksum BLOB, data BLOB);
            INSERT INTO shares VALUES (X'{SMALL.digest.hex()}',
                X'93A9536C6F74536861726593A447726964030305',
                X'288E4EA969A022BCE51C86CE9E600373', X'616C00');
        """)
    with closing(Store(tmp_path, 1 << 20)) as store:
        assert (store.identity, store.catalog.get("a/b")) == (b"\xab", MANIFEST)
        assert (store.read(STRIPE, WHOLE), store.read(SMALL, SHARES[1])) == (DATA, b"al\0")


def test_server_state_of_format_1_opens(tmp_path):
    client = {"name": "a", "identity": "00", "cache_size": 9, "number": 4}
    (tmp_path / "state.json").write_text(json.dumps({"format": 1, "clients": [client]}))
    plan = (
        "7b1fd029015455dc0f15aaa6948a7fa3d78ffb6cfc03e7235c8ad38fc4575c099693a46175746f92920191a5"
        "57686f6c65920193a447726964030309a47465787492a161a16292cb3fe8000000000000cb3fd00000000000"
        "00cb3ff000000000000001"
    )
    (tmp_path / "plan").write_bytes(bytes.fromhex(plan))
    assert vars(Registry(tmp_path).clients["a"]) == client | {"adapted": False}
    assert load_plan(tmp_path) == PLAN
