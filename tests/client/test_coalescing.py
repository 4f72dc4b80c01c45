from codedcast_client.link.coalescing import Coalescing

BUFFER = 8 << 20


def delays(size, sending_seconds, expected):
    """Yield the delays between reads, if `size` bytes follow each read within `sending_seconds`."""
    coalescing, now, delay = Coalescing(BUFFER), 100.0, 0.002
    coalescing.after_read(size, 1, now, now, expected)
    for _ in range(200):
        arrived_at, now = now + min(sending_seconds, delay), now + delay
        delay = coalescing.after_read(size, delay, arrived_at, now, expected)
        yield delay


def test_a_steady_flow_is_read_seldom():
    assert list(delays(250_000, 1, 20 << 20))[-1] >= 0.04


def test_a_sender_that_waits_for_our_report_is_not_taken_for_a_slow_one():
    assert max(delays(1 << 20, 0.002, 20 << 20)) < 0.005


def test_a_step_that_is_nearly_whole_is_not_kept_waiting():
    assert max(delays(250_000, 1, 10_000)) < 0.005
