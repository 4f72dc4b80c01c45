"""The cache policy: which client keeps what of the stripes that pass on the link.

Nothing is fetched for its own sake. A stripe that is sent costs nothing more to keep, for its
reader or, if it goes plain, for any client that overhears it. So the policy only ever answers one
question: is this stripe, whole or as the client's coded share, worth more than what must go?

- `forecast.py` gives each file's chance of being a site's next request. It mixes the popularity
  that was placed with recent requests, and learns the mix (online expectation-maximisation).
- `concurrency.py` measures how many clients are busy at once. That sets the price of a coded
  byte: near 1 for a lone reader, and far less when a step serves many.
- `utility.py` turns both into the link's bytes that a cached byte is expected to save.
- `eviction.py` keeps each cache's files in order of utility, and frees room from the low end. A
  whole file is first trimmed to its share. Pins, and shares that steps are using, stay.
- `admission.py` compares the two utilities, changes the cache's desired state, and counts each
  refusal by its reason.
- `self_planning.py` picks an array once that would pay, if nobody has placed one.

Utility alone fails in two ways, and each has a rule. The forecast learns slowly where a site only
goes back to what it last read, so a *second miss* is admitted regardless, as LRU would. And a coded
stripe is not overheard, so a coded file that becomes a favourite is *promoted*: sent plain once.
Known weakness: neither rule prices what it displaces, and on a day of video both cost more than
they save. `rules.py` has every switch and number.

The server and `replay` both run this. It does no I/O, and takes time as an argument.
"""
