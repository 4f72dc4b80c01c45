"""The cache policy: which clients keep which of the stripes that pass on the link.

The policy values everything in one unit: bytes saved on the link for each request. It makes a
change when what comes in is worth more than what must be evicted, and more than the change costs.

- `forecast.py` gives each file's chance of being a site's next request. It mixes the popularity
  that was placed with recent requests, and learns the mix (online expectation-maximisation).
- `concurrency.py` measures the price of a coded byte. The price is near 1 for a lone reader, and
  far less when a step serves many. The measure is weighted by bytes, so the peak counts most.
- `utility.py` combines the chance and the price into the worth of a cached byte. A byte is either
  part of a share, or part of the rest that makes a stripe whole.
- `admission.py` decides who keeps a passing stripe. Keeping it costs the link nothing, either for
  its reader or, if it is sent plain, for any client that overhears it. The one change with a cost
  is for a coded file that has become a favourite. That file is sent plain for all sites to keep,
  if the cost will soon be repaid. The estimated cost rises with the link's load.
- `eviction.py` makes room by evicting the least useful files in the queues of `queue.py`. A share
  is useful only if every member holds one, so the *coded set* belongs to the group: files join it
  and leave it at all sites at once. A site that wants room for itself is charged for what the
  others lose. Shares that steps are using are not evicted.
- *Required* files, which are pinned or pushed, are admitted at any price and are never evicted.
  Their room is made at that site alone, since the other sites have not asked for them.
- A site manages its small objects itself. The policy sees them as one *reserve* with one utility.
- `self_planning.py` picks an array once coding would pay, if nobody has placed one.

The policy has known weaknesses. The forecast uses one mix for all files, so it is slow to believe
that a file has become popular, and one lucky request counts for too much. A member that is away
misses changes to the coded set, and is then coded apart from the others for those files.

`rules.py` has every switch and number. The server and `replay` both run this package. It does no
I/O, and takes time as an argument.
"""
