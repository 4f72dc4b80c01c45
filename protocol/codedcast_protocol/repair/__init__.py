"""Reliable multicast: datagrams, repair and pacing.

This package does no I/O, and takes the time as an argument.
"""
