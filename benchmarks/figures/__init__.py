"""`make figures` runs the benchmarks that the docs quote, and writes their tables and charts.

`parts.py` says what is run and how it is shown, `runs.py` keeps what each command printed in
`results/`, and `pages.py` puts the tables between the marks in the README and in docs/.
"""
