"""Finding out what answers a request: at this site if that is allowed, and else from the server.

`finding.py` is the one lookup. It knows files from `leases.py`, origins' responses from
`origins.py` and small ones from `objects.py`, and `decide` says whether to ask. `recording.py`
saves what the server says, and `hits.py` reports what needed no question. `live.py` and
`watching.py` are for live channels, and `listings.py` and `surveying.py` for folders.
"""
