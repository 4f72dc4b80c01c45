from codedcast_client.link.downloads import SOON, Download, Downloads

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
