"""Jobs: these paths, whole, at these sites, until then.

A job is saved desired state, and no transfer. `paths.py` finds what the operator has named, and
`job.py` follows those files through the library's changes. `book.py` holds the jobs, and gives each
site's files to the caches as *required*. The delivery's `pushing.py` then sends what a cache lacks
of them. `receipts.py` says who has what, `estimates.py` predicts the rest, and `saved.py` stores.
"""
