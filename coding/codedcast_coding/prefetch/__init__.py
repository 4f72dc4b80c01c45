"""Prefetch: the episodes that a site's viewers will want next, sent while the link has room.

A *title* is what a viewer chooses: a large file, or a playlist with all that it names.

- `order.py` says which title follows which: by the numbers in their names, by a `Link` header, or
  by what viewers have watched next.
- `trails.py` follows each run of titles that is watched in order at a site. A *trail* stands for
  a viewer, whose address is never needed. It counts how often trails of each kind go on within a
  day, and that gives each later title its chance.
- `level.py` keeps prefetch under the readers' own peak.
- `foresight.py` joins those three, and chooses what each site should hold. It is all that is
  learned and saved. `replay` also gives it to ordinary caches.
- `lanes.py` puts stripes into the idle lanes of a coded step, where they cost little.
- `prefetcher.py` makes the choice part of each cache's desired state, and picks the next stripes.

Where it is weak: two viewers of one series at one site can be taken for each other, and the
chances are the same at all sites. `rules.py` has the numbers.

The server and `replay` both run this. It does no I/O, and takes time as an argument.
"""
