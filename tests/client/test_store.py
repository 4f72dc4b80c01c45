import json
import os
import shutil
from contextlib import closing

import pytest

from codedcast import CodedcastError
from codedcast_client.store import Store, shares
from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import WHOLE, MissingPiecesError, SlotShare
from codedcast_coding.holdings import bookkeeping
from codedcast_coding.stripes import Stripe, stripe_digest


def whole(size):
    data = os.urandom(size)
    return Stripe(stripe_digest(data), size), WHOLE, data


@pytest.mark.parametrize("size", [50, 300_000])
def test_shares_outlive_the_process_and_can_be_cut_down(tmp_path, size):
    stripe, _, data = entry = whole(size)
    share = SlotShare(Subset(4, 2), 1)
    with closing(Store(tmp_path, size)) as store:
        store.put([entry])
        identity = store.identity
    with closing(Store(tmp_path, size)) as store:
        assert (store.identity, store.used, store.read(stripe, WHOLE)) == (identity, size, data)
        store.put([(stripe, share, store.read(stripe, share))])
        assert store.read(stripe, share) == bytes(share.cut(stripe, data))
        with pytest.raises(MissingPiecesError):
            store.read(stripe, WHOLE)


def test_it_keeps_to_its_size_even_when_that_shrinks(tmp_path):
    with closing(Store(tmp_path, 700_000)) as store:
        store.put([whole(200_000) for _ in range(3)])
        with pytest.raises(OSError, match="cache-size"):
            store.put([whole(200_000)])
    with pytest.raises(CodedcastError, match="give a unit"):
        Store(tmp_path, 12)
    with closing(Store(tmp_path, 250_000)) as store:
        assert store.used == 200_000
    assert len(list((tmp_path / "pieces").iterdir())) == 1


@pytest.mark.parametrize("size", [10, 520, 1100, 5000, 100_000, 131_073])
def test_bookkeeping_is_within_what_the_server_plans_for(tmp_path, size):
    count = min(3000, 20_000_000 // size)
    with closing(Store(tmp_path, 1 << 30)) as store:
        store.put(whole(size) for _ in range(count))
    on_disk = sum(path.stat().st_blocks * 512 for path in tmp_path.rglob("*"))
    assert on_disk <= count * (size + bookkeeping.share_overhead(size)) + (256 << 10)


@pytest.mark.parametrize("damage", ["flip", "truncate", "delete", "delete all"])
@pytest.mark.parametrize("size", [50_000, 300_000])
def test_damage_is_found_reported_and_repairable(tmp_path, damage, size):
    stripe, _, data = entry = whole(size)
    with closing(Store(tmp_path, size)) as store:
        store.put([entry])
        store.take_changes()
        victim = max(
            (p for p in tmp_path.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size
        )
        content = victim.read_bytes()
        if damage.startswith("delete"):
            shutil.rmtree(tmp_path) if damage == "delete all" else victim.unlink()
        else:
            flipped = content[:-1] + bytes([content[-1] ^ 1])
            victim.write_bytes(
                flipped.replace(data[20_000:20_008], bytes(8))
                if damage == "flip"
                else content[:999]
            )
        store.check_records()
        store.check(stripe.digest)
        assert (store.take_changes()[0].lost, store.used) == ((stripe.digest,), 0)
        store.put([entry])
        identity = store.identity
    with closing(Store(tmp_path, size)) as store:
        assert (store.read(stripe, WHOLE), store.identity) == (data, identity)


def test_a_newer_format_is_refused_untouched(tmp_path):
    with closing(Store(tmp_path, 1 << 20)) as store:
        store.put([whole(200_000)])
    (tmp_path / "store.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(CodedcastError, match="format 2"):
        Store(tmp_path, 0)
    assert len(list((tmp_path / "pieces").iterdir())) == 1


def test_a_folder_of_other_files_is_not_emptied(tmp_path):
    (tmp_path / "pieces").mkdir()
    (tmp_path / "pieces" / "sonata.pdf").write_text("music")
    with pytest.raises(CodedcastError, match="holds other files"):
        Store(tmp_path, 0)
    assert (tmp_path / "pieces" / "sonata.pdf").exists()


@pytest.mark.parametrize("cluster", [32 << 10, 1 << 20])
def test_a_store_is_packed_for_large_clusters_and_opens_on_any_disk(tmp_path, monkeypatch, cluster):
    entries = [whole(size) for size in (99, 131_072, 140_000, 1 << 20, 1_100_000)]
    with closing(Store(tmp_path, 1 << 30)) as store:
        store.put(entries[::2])
    for each in (cluster, 4096):
        monkeypatch.setattr(shares, "cluster_bytes", lambda file, each=each: each)
        with closing(Store(tmp_path, 1 << 30)) as store:
            store.put(entries[1::2] * (each == cluster))
            assert [store.read(stripe, WHOLE) for stripe, *_ in entries] == [e[2] for e in entries]
        assert not any(path.stat().st_size % cluster for path in (tmp_path / "pieces").iterdir())
    (tmp_path / "small.sqlite").unlink()
    with closing(Store(tmp_path, 1 << 30)) as store:
        assert store.used == (1 << 20) + 131_072 * (cluster < 131_072)
