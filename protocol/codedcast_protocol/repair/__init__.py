"""Reliable multicast: datagrams, repair and pacing. No I/O; time is an argument."""
