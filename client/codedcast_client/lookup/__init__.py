"""Finds what answers a request: at this site if that is allowed, and otherwise at the server.

`finding.py` has the lookup that every request uses. It knows of files from `leases.py`, of origins'
responses from `origins.py`, and of small responses from `objects.py`. `decide` says whether it must
ask the server. `recording.py` saves what the server says, and `hits.py` reports the requests that
were answered at the site. `live.py` and `watching.py` handle live channels, and `listings.py` and
`surveying.py` handle folders.
"""
