"""Pass frames between two tap devices after a delay, for kernels without netem.

Usage: delay_line.py TAP TAP SECONDS
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF, IFF_TAP_NO_PI = 0x400454CA, 0x1002


def open_tap(name):
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TAP_NO_PI))
    return tap


def main():
    taps, delay, line = [open_tap(name) for name in sys.argv[1:3]], float(sys.argv[3]), deque()
    print("ready", flush=True)
    end = time.monotonic() + 3600
    while time.monotonic() < end:
        pause = max(line[0][0] - time.monotonic(), 0) if line else 1
        for tap in select.select(taps, [], [], pause)[0]:
            with suppress(BlockingIOError):
                for _ in range(1000):
                    line.append(
                        (time.monotonic() + delay, taps[tap == taps[0]], os.read(tap, 9000))
                    )
        while line and line[0][0] <= time.monotonic():
            os.write(*line.popleft()[1:])


if __name__ == "__main__":
    main()
