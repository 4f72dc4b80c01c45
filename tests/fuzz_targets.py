"""The fuzzer and the mutation tests feed bytes to these targets.

Each target returns whether its input was accepted, and raises if a parser crashes or lets a wrong
byte through.
"""

import bz2
import gzip
import io
import lzma
import os
from contextlib import suppress
from functools import cache
from itertools import count, groupby
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from codedcast_client.reading.tracks import Tracks
from codedcast_client.store import Store
from codedcast_coding.codes.arrays import Grid, Subset
from codedcast_coding.codes.shares import (
    WHOLE,
    MissingPiecesError,
    Prefix,
    RandomShare,
    Scatter,
    SlotShare,
)
from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats.playlists import PlaylistError, parse_playlist
from codedcast_coding.formats.playlists.live import parse_window
from codedcast_coding.formats.popularity import NamedColumns, read_counts, read_trace
from codedcast_coding.steps import ArrayStep, Part, PlainStep, RandomStep, Request
from codedcast_coding.stripes import Stripe, stripe_digest
from codedcast_protocol.caching.urls import OriginRoute
from codedcast_protocol.control import admin
from codedcast_protocol.control import messages as m
from codedcast_protocol.control.codec import FrameReader, ProtocolError
from codedcast_protocol.limits import check_path
from codedcast_protocol.repair.blocks import Extent
from codedcast_protocol.repair.datagram import Seal
from codedcast_protocol.repair.receiver import Receiver, Report
from codedcast_protocol.repair.sender import Sender
from codedcast_server.library.live.numbering import Numbering

from .log_lines import FORMATS, log

CONTENT = {Stripe(stripe_digest(d), len(d)): d for d in (b"small" * 40, b"tiny", b"large" * 27_000)}
STRIPE = next(iter(CONTENT))
MANIFEST = m.Manifest("a/\udcff b", STRIPE.size, 5, b"v", 1 << 20, STRIPE.digest)
SHARES = (WHOLE, Prefix(9), SlotShare(Grid(3, 2), 4), RandomShare(Scatter(0, 99, 8), 1))
EXTENT = Extent(1, 200, 1440)
FROM_SERVER = (
    m.Welcome(1, bytes(32), "239.1.1.1", 7461, "127.0.0.1"),
    m.Announce(EXTENT, PlainStep((Part(STRIPE, 3),))),
    m.Announce(EXTENT, PlainStep((Part(STRIPE),)), 0, ((0, SHARES[2]),)),
    m.Announce(EXTENT, ArrayStep(Subset(3, 1), ((), (STRIPE,), ())), 1),
    m.Announce(EXTENT, RandomStep(Scatter(0, 99, 8), (Request(1, STRIPE),))),
    m.Announce(EXTENT, m.Fill(tuple(m.FillItem(STRIPE, WHOLE, share, b"") for share in SHARES))),
    m.Tidy((b"d",), ((STRIPE, SHARES[2]),), (b"k",), (MANIFEST,)),
    m.Announce(EXTENT, PlainStep((Part(STRIPE),)), parity=True),
    m.Differing((1, 15)),
    m.Keep(((STRIPE, SHARES[2]),)),
    m.Fetch(1, MANIFEST),
    m.Found(2, None, "no"),
    m.Listing(1, (("a", 2),), True, (5,)),
    m.Surveyed(1, (4, 0)),
    m.Changed(("a", "b/")),
    m.Vouch(7, True),
    admin.Refused("no", "busy"),
    m.Origins((OriginRoute("a/", "http://b/", ("c",)),), False, 3, "a/b"),
    m.Response(1, m.Metadata("a", 200, (("etag", "b"),), 5, b"t", b"v", 1.0, 2.0), MANIFEST),
    m.Body(1, b"data"),
    m.Deflated(b"data"),
    m.Credit(1, 5),
    m.Announce(EXTENT, m.LiveStep(bytes(16))),
    m.Unavailable("a.m3u8", 7),
)
FROM_CLIENT = (
    m.Join("a", b"secret", 5),
    m.Join("a", b"secret", 5, 6, raptorq=False),
    m.Holdings(tuple((share, (STRIPE.digest,)) for share in SHARES), (b"lost",), 7),
    m.Want("a", b"v", 1 << 20, (0, 1), first=True),
    m.Want("a", b"v", 1 << 20, (0, 1), due=(-1.0, 2.5), awaited=True),
    m.Survey(1, ("", "a/")),
    m.Offer("a", b"v", 1 << 20, (0, 1)),
    m.Lookup(1, "a", False, chunks=True),
    m.Browse(1, "a/", "a/b/", True),
    m.Sums(4, (1, 15), bytes(16)),
    m.Request(1, "a?b", (("accept", "*/*"),), max_age=5.0, live=True),
    m.Request(1, "a", method="PUT", body=b"start", more=True, early=5),
    m.Body(1, b"data"),
    m.Credit(1, 5),
    m.Watch("a.m3u8", 7, held=True),
    m.Retime((STRIPE.digest,), (3.0,)),
    Report(5, 9.0, 0.5, 4, 0, 1, ((1, 2),), (3,), (1,), 1440),
)
SAMPLES = [
    *((m.FROM_SERVER, message) for message in FROM_SERVER),
    *((m.FROM_CLIENT, message) for message in FROM_CLIENT),
    (admin.HELLO, admin.Hello(1, "admin", b"secret")),
    (admin.COMMAND, admin.Place(counts=(("a", 1.5),))),
    (admin.REPLY, admin.Progress("delivering", 1, 2, ("a makes no progress",))),
    (
        admin.REPLY,
        admin.Status("a", 1, 2, None, "", (), 1.0, 0, 0, 0, 0, 0, mtu=1400, remarks=("b",)),
    ),
    (admin.COMMAND, admin.Round((("a", "b"),), 3)),
    (admin.REPLY, admin.RoundResult(1, 0, 2, 3, 4, 0.5, (admin.RequestResult("a", "b", 1, None),))),
]


def frames(data):
    reader, accepted = FrameReader(), False
    reader.feed(data)
    try:
        bodies = list(iter(reader.next, None))
    except ProtocolError:
        bodies = []
    for body in bodies or [data[4:]]:
        for codec in (m.FROM_SERVER, m.FROM_CLIENT, admin.HELLO, admin.COMMAND, admin.REPLY):
            try:
                message = codec.loads(body)
            except ProtocolError:
                continue
            assert codec.dumps(codec.loads(codec.dumps(message))) == codec.dumps(message)
            accepted = True
    return accepted


def trains(datagrams):
    """Group consecutive datagrams of equal length into arrays, as the socket returns them."""
    groups = (list(group) for _, group in groupby(datagrams, len))
    return [np.frombuffer(b"".join(g), np.uint8).reshape(len(g), len(g[0])) for g in groups]


def datagrams(data):
    """Feed a receiver the raw bytes, and then correctly sealed datagrams that the bytes describe.

    Every client has the key, so any client could forge such datagrams.
    """
    seal = Seal(7, bytes(32))
    receiver = Receiver(seal, 0)
    receiver.expect(Extent(1, 700, 256))
    receiver.receive(trains([data, data[:40], data[40:]]), 0)
    assert receiver.heard == 0
    for start in range(0, min(len(data), 400) - 4, 5):
        sequence, block, high, low, length = data[start : start + 5]
        number = low % 8 if high < 200 else min(high << 8 | low, 0xFFFF)
        receiver.receive(
            trains(seal.close(sequence, block % 5, number, [bytes([low]) * (length * 2)])), 0
        )
        if start == 100:
            receiver.expect(Extent(3, 900, 256), (np.array([300]), 100), parity=data[0] % 2)
    m.FROM_CLIENT.loads(m.FROM_CLIENT.dumps(receiver.report(0)))
    return bool(receiver.payloads)


@cache
def _sound_store():
    with TemporaryDirectory() as folder:
        store = Store(Path(folder), 1 << 20)
        store.put((stripe, WHOLE, data) for stripe, data in CONTENT.items())
        store.catalog.update([], [MANIFEST])
        store.close()
        files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
        return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def store(data):
    """Damage a store with the data, and then open and use it.

    The first byte picks what is damaged: the database, store.json, a share, or the share's name.
    """
    files = dict(_sound_store())
    piece, *records = files
    choice = data[0] % 4 if data else 0
    if choice == 0:
        database = files[records[0]] = bytearray(files[records[0]])
        for high, low, byte in zip(data[1::3], data[2::3], data[3::3], strict=False):
            database[(high << 8 | low) % len(database)] = byte
    elif choice == 1:
        files[records[1]] = data[1:]
    elif choice == 2:
        files[piece] = data[1:] + files[piece][len(data) - 1 :]
    else:
        name = os.fsdecode(data[1:200].replace(b"/", b"").replace(b"\0", b""))
        files["pieces/" + (name if name.strip(".") else "x")] = files.pop(piece)
    with TemporaryDirectory() as folder:
        Path(folder, "pieces").mkdir()
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        try:
            opened = Store(Path(folder), 1 << 20)
        except CodedcastError:
            assert choice == 1, "only a damaged store.json may keep a store from opening"
            return False
        try:
            return _exercise(opened)
        finally:
            opened.close()


def _exercise(opened):
    intact = True
    assert all(manifest == MANIFEST for manifest in opened.catalog.under("", ""))
    for stripe, content in CONTENT.items():
        try:
            assert opened.read(stripe, WHOLE) == content
        except MissingPiecesError:
            intact = False
    opened.check_records()
    sum(map(opened.check, opened.digests()))
    m.FROM_CLIENT.dumps(opened.take_changes()[0])
    opened.take_contents()
    opened.put([(STRIPE, WHOLE, CONTENT[STRIPE])])
    return intact


def _store_seeds():
    (piece, _), _, (_, record) = _sound_store().items()
    return [b"\0\0\x70x\3\xf0y\7\xf0z", b"\1" + record, b"\2large", b"\3" + piece[7:].encode()]


_PLAYLISTS = [
    b'#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,URI="a.m3u8"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv.m3u8\n',
    b'#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:3\n#EXT-X-TARGETDURATION:4\n#EXT-X-MAP:URI="../i"\n'
    b"#EXTINF:4.0,\n#EXT-X-BYTERANGE:9@2\na%20b\n#EXTINF:1,\n#EXT-X-BYTERANGE:9\n/files/c\n",
    b'<MPD mediaPresentationDuration="PT9S"><Period start="PT1S"><AdaptationSet><BaseURL>b/'
    b'</BaseURL><Representation id="1"><SegmentTemplate media="$Number%02d$-$Time$" '
    b'timescale="2" initialization="i"><SegmentTimeline><S t="0" d="3" r="1"/><S d="2" r="-1"/>'
    b"</SegmentTimeline></SegmentTemplate></Representation><Representation><SegmentList "
    b'duration="4"><Initialization sourceURL="i"/><SegmentURL media="a" mediaRange="0-9"/>'
    b'<SegmentURL media="a" mediaRange="10-19"/></SegmentList></Representation></AdaptationSet>'
    b"</Period></MPD>",
]


def playlists(data):
    path = "a/b.mpd" if data.startswith(b"<") else "a/b.m3u8"
    dynamic = b'<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z"'
    with suppress(PlaylistError):
        window = parse_window(path, data.replace(b"<MPD", dynamic), lambda began: 99)
        Numbering(count(1), str).update(window, 0)
    try:
        playlist = parse_playlist(path, data)
    except PlaylistError:
        return False
    tracks = Tracks()
    tracks.learn("a/b", b"v", playlist)
    for track in playlist.tracks:
        for segment in track.segments[:100]:
            check_path(segment.path)
            tracks.locate(segment.path, segment.span or range(1))
    return True


_TRACES = [
    b'time,client,name,size,seconds\n1.5,u,a,100,\n2,v,"b,c",2000,7.5\n',
    b"time;client;name;size\n2026-03-03T10:00:00Z;u;a;100\n2026-03-03 10:00:01+01:00;u;a;9\n",
    b'192.0.2.1 - - [03/Mar/2026:10:00:00 +0000] "GET /a%20b?c HTTP/1.1" 200 300 "-" "x"\n',
]


def traces(data):
    try:
        trace = read_trace(io.BytesIO(data))
    except CodedcastError:
        return False
    assert np.isfinite([*trace.times, *trace.seconds]).all()
    assert min(trace.sizes) >= 0
    return True


def logs(data):
    """Read the data as a trace, and as a log or a table of popularity."""
    accepted = traces(data)
    for columns in (NamedColumns(), NamedColumns("1", "3"), NamedColumns(None, "hits", "2")):
        with suppress(CodedcastError):
            counts = read_counts(io.BytesIO(data), None, columns)
            assert np.isfinite([*counts.counts.values()]).all()
            assert min(counts.sizes.values(), default=0) >= 0
            accepted = True
    return accepted


@cache
def _log_seeds():
    requests = [(n, "192.0.2.1", "/a b", 500, status) for n, status in enumerate((200, 206, 304))]
    seeds = [log(kind, requests) for kind in FORMATS]
    packed = [gzip.compress(seeds[0], mtime=0), lzma.compress(seeds[0]), bz2.compress(seeds[0])]
    return [*seeds, *packed, b"      9 1041\n      2 7\n", b"url,size,hits\na,5,1\nb,6\n"]


def reports(data):
    """Check that whatever a client reports, its MTU stays valid and the sender keeps working."""
    sender = Sender(Seal(7, bytes(32)), None, 74)
    peers = [sender.add_peer(str(n), 1 << 20, 1500, modern=n > 0, raptorq=n < 2) for n in range(3)]
    sequence, now = 0, 0.0
    for start in range(0, min(len(data), 600) - 5, 6):
        who, pause, back, heard, lacking, widest = data[start : start + 6]
        if who > 200:
            sender.submit(bytes(widest * 20), peers, 1440, now)
        for _ in range(pause % 8):
            if burst := sender.poll(now := now + pause / 500):
                sequence += len(burst.datagrams)
                assert max(map(len, burst.datagrams)) + 28 <= 1500
        step = max(sender.steps, default=0)
        counts = max(sequence - back % 4, 0), now, 0.0, heard, 0, step
        report = Report(*counts, ((step, lacking),), widest=widest * 8)
        sender.on_report(peers[who % 3], report, now)
        for peer, _ in sender.verdicts(now):
            sender.drop(peer)
        assert all(peer.path.mtu == 0 or 576 <= peer.path.mtu <= 1500 for peer in peers)
    return bool(sequence)


TARGETS = {
    "reports": (
        reports,
        lambda: [bytes([201, 7, 0, 1, 2, 180] + [n, 255, 0, 1, 2, 100] * 30) for n in range(3)],
    ),
    "logs": (logs, _log_seeds),
    "traces": (traces, lambda: _TRACES),
    "playlists": (playlists, lambda: _PLAYLISTS),
    "frames": (frames, lambda: [codec.frame(message) for codec, message in SAMPLES]),
    "datagrams": (
        datagrams,
        lambda: (
            [
                bytes(b for n in order for b in (n + 1, 1, 0, n, 128))
                for order in ((0, 1, 2), (0, 2, 4, 5))
            ]
            + [bytes(b for n in range(30) for b in (n + 1, 2 + (n == 22), 0, n % 8, 128))]
        ),
    ),
    "store": (store, _store_seeds),
}
