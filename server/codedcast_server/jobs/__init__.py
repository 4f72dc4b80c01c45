"""Jobs: a job says that some paths must be whole at some sites, until some time.

A job is saved desired state, and not a transfer. `paths.py` finds the files that the operator has
named, and `job.py` follows them through the library's changes. `book.py` holds the jobs, and gives
each site's files to the caches as *required*. `delivery/pushing.py` then sends those that a cache
lacks. `receipts.py` records which site has which job, `estimates.py` predicts the rest of the
transfer, and `saved.py` stores the jobs and the receipts.
"""
