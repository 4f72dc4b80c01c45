from codedcast_client.link.downloads import SOON, Download, Downloads
from codedcast_protocol.control.messages import Manifest

from ..fuzz_targets import CONTENT, MANIFEST, STRIPE


async def test_a_reader_that_joins_during_a_delivery_is_served_by_it():
    sent, received = [], []
    downloads = Downloads(sent.append)

    async def second(index, data):
        received.append(data)

    async def first(index, data):
        downloads.need(Download(MANIFEST, second, 0), {0: SOON})

    downloads.ask(Download(MANIFEST, first, 1), [0])
    await downloads.deliver(STRIPE, CONTENT[STRIPE])
    assert (len(sent), received, downloads.wants(STRIPE)) == (1, [CONTENT[STRIPE]], False)


async def test_only_what_was_asked_for_before_a_reset_is_asked_for_again():
    sent = []
    downloads = Downloads(sent.append)
    file = Manifest("film", 2 << 20, 0, bytes(32), 1 << 20, b"a" * 32 + b"b" * 32)
    with downloads.open(file, None) as download:
        downloads.ask(download, [0])
        downloads.on_reset()
        downloads.ask(download, [1])
        downloads.ask_again()
        assert [want.indices for want in sent] == [(0,), (1,), (0,)]
        downloads.on_reset()
        downloads.ask_again()
        assert sent[-1].indices == (0, 1)
