"""The cache policy: which client keeps what of the stripes that pass on the link.

It keeps one account, in bytes of the link saved for each request. A change is made when what comes
is worth more than what must go, and than what the change itself costs.

- `forecast.py` gives each file's chance of being a site's next request. It mixes the popularity
  that was placed with recent requests, and learns the mix (online expectation-maximisation).
- `concurrency.py` measures the price of a coded byte: near 1 for a lone reader, and far less when a
  step serves many. It is weighted by bytes, so the peak counts most.
- `utility.py` turns both into the worth of a cached byte, as a share or as the rest of a whole.
- `admission.py` weighs what passes. Keeping it costs nothing, for its reader or, if it goes plain,
  for any client that overhears it. Only a coded file that has become a favourite costs something:
  it is sent plain for all to keep, once that is repaid soon. The busier the link, the dearer it is.
- `eviction.py` makes room, from the low ends of the queues of `queue.py`. A share is of use only if
  every member holds it, so the *coded set* is the group's: files join it and leave it at all sites
  at once. A site that wants room for itself is charged for what the others lose. Shares that
  steps are using stay.
- *Required* files, which are pinned or pushed, come in at any price and are never evicted. Their
  room is made at that site alone, since the other sites have not asked for them.
- A site manages its small objects by itself. Here they are one *reserve* of room, with one utility.
- `self_planning.py` picks an array once that would pay, if nobody has placed one.

Where it is weak: the forecast has one mix for all files, so a file that has truly risen is believed
slowly, and one lucky request counts for too much. A member that is away misses changes to the coded
set, and is coded apart from the others for those files. `rules.py` has every switch and number.

The server and `replay` both run this. It does no I/O, and takes time as an argument.
"""
