"""The history's tables, without daemons."""

from datetime import datetime

from codedcast_protocol.control.codec import Codec
from codedcast_protocol.control.history import ReportRow, Served
from codedcast_server.history.table import Counts, HistoryTable, combined

NOON = datetime(2026, 1, 1, 12).timestamp()
EVER = "0001-01-01", "9999-12-31"


def test_peaks_are_of_ten_minutes_and_sites_share_the_whole_count(tmp_path):
    for minute in (0, 5, 10):  # Each write is by another run of the server.
        table = HistoryTable(tmp_path / "history.sqlite")
        counts = {"": Counts(sent=900), "a": Counts(sent=500), "b": Counts(sent=250)}
        table.add(NOON + 60 * minute, counts, {})
        table.close()
    (day,) = table.by_day(*EVER, "")
    assert (day.name, day.sent_bytes, day.peak_bits_per_second) == ("2026-01-01", 2700, 24)
    assert [(r.name, r.sent_bytes) for r in table.by_site(*EVER)] == [("a", 1800), ("b", 900)]
    assert [row.sent_bytes for row in table.by_day(*EVER, "b")] == [900]
    table.close()


def test_thirteen_months_are_kept_even_if_the_clock_jumps(tmp_path):
    table = HistoryTable(tmp_path / "history.sqlite")
    for day in (*range(500), 20_000):
        site = "old" if day < 50 else "new"
        counts = dict.fromkeys(("", site), Counts(sent=1))
        table.add(NOON + 86_400 * day, counts, {site: (day, Served(0, 0, 0))})
    assert len(table.by_day(*EVER, "")) == 400
    assert list(table.sites()) == ["new"]
    table.close()


def test_absurd_counts_still_fit_a_report(tmp_path):
    table = HistoryTable(tmp_path / "history.sqlite")
    for day in range(3):
        table.add(NOON + 86_400 * day, {"": Counts(1e30, 1e30, 1e30, 1e30)}, {})
    total = combined("total", table.by_day(*EVER, ""))
    assert Codec(ReportRow).loads(Codec(ReportRow).dumps(total)) == total
    table.close()


def test_a_damaged_history_is_set_aside_and_not_deleted(tmp_path):
    (tmp_path / "history.sqlite").write_bytes(b"rubbish" * 1000)
    table = HistoryTable(tmp_path / "history.sqlite")
    assert (table.sites(), table.was_damaged) == ({}, True)
    assert (tmp_path / "damaged-history.sqlite").read_bytes() == b"rubbish" * 1000
    table.close()
