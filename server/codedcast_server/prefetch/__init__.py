"""Prefetching, for `serve --prefetch`.

`codedcast_coding.prefetch` makes the choices, both here and in `replay`.

`titles.py` says which title a request is part of, and which files a title has. `service.py` learns
from requests and keeps each site's choice current, and `saved.py` keeps what it has learned.
The steps are made in `delivery/prefetching.py`.
"""
