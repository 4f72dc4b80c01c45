"""Select rows of the benchmarks' results, and format them as Markdown tables and cells."""


class Rows(list):
    """This list holds the JSON rows that a part's commands printed."""

    def where(self, benchmark, *present, **equal):
        wanted = {"benchmark": benchmark, **equal}.items()
        return [row for row in self if wanted <= row.items() and row.keys() >= set(present)]

    def one(self, benchmark, *present, **equal):
        (row,) = self.where(benchmark, *present, **equal)
        return row


def table(titles, lines, words=1):
    """Return a Markdown table. The first `words` columns hold text, and the others figures."""
    rule = "|---" * words + "|--:" * (titles.count("|") + 1 - words) + "|"
    return "\n".join([f"| {titles} |", rule, *(f"| {' | '.join(map(str, c))} |" for c in lines)])


def ordinary(row, figure="gb"):
    """Return the figure of the better ordinary cache, LRU or HPF."""
    return min(row[f"lru_{figure}"], row[f"hpf_{figure}"])


def gain(row, figure="gb", policy="codedcast"):
    return ordinary(row, figure) / row[f"{policy}_{figure}"]


def waits(row):
    return f"{row['stalled_seconds']:.1f} s", f"{row['longest_start_up']:.1f} s"
