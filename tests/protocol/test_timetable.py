"""Timetables, fill hours and deadlines, on a virtual clock in a zone that has summer time."""

import time
from datetime import datetime
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_coding.errors import InputError
from codedcast_host.timetable import UNLIMITED, parse_hours, parse_moment, parse_rates, periods
from codedcast_protocol.repair.datagram import Seal
from codedcast_protocol.repair.pacing import Pacer
from codedcast_protocol.repair.sender import Sender
from codedcast_protocol.sockets.dscp import parse_dscp
from codedcast_server.link.schedule import Schedule

HOUR, MBIT = 3600, 125_000


@pytest.fixture(autouse=True)
def central_europe():
    """In 2027 the clocks go from 02:00 to 03:00 on 28 March, and back on 31 October."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def at(text):
    return datetime.fromisoformat(text).timestamp()


def open_hours(hours, start, end):
    found = periods(UNLIMITED, parse_hours(hours), at(start), at(end))
    return sum(stop - begin for begin, stop, _ in found) / HOUR


@pytest.mark.parametrize(
    ("when", "megabits"),
    [
        ("2027-01-04 00:00", 20),  # A Monday, under Sunday's last entry.
        ("2027-01-04 07:59:59", 20),
        ("2027-01-04 08:00", 2),
        ("2027-01-08 23:59:59", 20),
        ("2027-01-09 00:00", inf),
        ("2027-01-09 08:00", 2),  # An entry without a weekday is for every day, as in rclone.
        ("2027-01-10 08:00", 5),
        ("2027-03-28 08:00", 5),
        ("2027-10-31 07:30", 20),
    ],
)
def test_a_timetable_follows_the_local_week(when, megabits):
    rates = parse_rates("08:00,2Mbit  17:00,20Mbit;Sat-00:00,off sunday-8:00,5Mbit")
    assert rates.at(at(when)) == megabits * MBIT


@pytest.mark.parametrize(
    ("hours", "start", "end", "expected"),
    [
        ("22:00-06:00", "2027-01-10 12:00", "2027-01-11 12:00", 8),  # Midnight, and the week's end.
        ("01:00-06:00", "2027-03-28 00:00", "2027-03-29 00:00", 4),
        ("01:00-06:00", "2027-10-31 00:00", "2027-11-01 00:00", 6),
        ("02:10-02:40", "2027-03-28 00:00", "2027-03-29 00:00", 0),
        ("02:10-02:40", "2027-10-31 00:00", "2027-11-01 00:00", 1),
        ("02:30-04:00", "2027-03-28 00:00", "2027-03-29 00:00", 1),
        ("Fri-18:00-Mon-06:00", "2027-01-04 12:00", "2027-01-11 12:00", 60),
        ("Sat-00:00-24:00, 01:00-06:00", "2027-01-04 12:00", "2027-01-11 12:00", 54),
        ("00:00-24:00", "2027-01-04 12:00", "2027-01-11 12:00", 168),
        ("always", "2027-10-31 00:00", "2027-11-01 00:00", 25),
    ],
)
def test_fill_hours_cross_midnight_weekends_and_both_changes_of_clocks(hours, start, end, expected):
    assert open_hours(hours, start, end) == expected


@pytest.mark.parametrize(
    ("start", "hours_at_ten", "end"),
    [
        ("2027-01-04 12:00", 2, "2027-01-05 03:00"),
        ("2027-01-04 12:00", 4.5, "2027-01-06 01:30"),  # After 04:00, an hour carries half.
        ("2027-03-27 12:00", 2.5, "2027-03-28 05:00"),
        ("2027-10-30 12:00", 4.5, "2027-10-31 05:00"),
    ],
)
def test_an_end_is_predicted_through_hours_and_rates(start, hours_at_ten, end):
    schedule = Schedule(Sender(Seal(1, bytes(32)), None, 74))
    schedule.configure(parse_rates("00:00,off 04:00,5Mbit"), parse_hours("01:00-06:00"))
    size = hours_at_ten * HOUR * 10 * MBIT
    assert schedule.finish_time(size, at(start), any_hour=False, rate=10 * MBIT) == at(end)
    assert schedule.finish_time(MBIT, at(start), any_hour=True, rate=MBIT) == at(start) + 1
    assert schedule.finish_time(1e30, at(start), any_hour=False, rate=MBIT) == inf


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Mon", "2027-03-29 00:00"),
        ("monday 8:00", "2027-03-29 08:00"),
        ("Sat-12:00", "2027-04-03 12:00"),
        ("06:00", "2027-03-28 06:00"),
        ("24h", "2027-03-28 13:00"),
        ("2027-04-01", "2027-04-01 00:00"),
        ("2027-04-01T10:00Z", "2027-04-01 12:00"),
    ],
)
def test_a_deadline_is_the_next_such_time(text, expected):
    assert parse_moment(text, at("2027-03-27 12:00")) == at(expected)


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_rates, "08:00", "not a timetable entry"),
        (parse_rates, "25:00,2Mbit", "not a time of day"),
        (parse_rates, "Sam-08:00,2Mbit", "not a weekday"),
        (parse_rates, "08:00,2MB", "not a rate"),
        (parse_rates, "08:00,0", "below the minimum"),
        (parse_hours, "01:00", "not a range of hours"),
        (parse_hours, "", "not a range of hours"),
        (parse_hours, "06:00-06:00", "ends when it begins"),
        (parse_dscp, "64", "not a DSCP"),
        (lambda text: parse_moment(text, at("2027-01-01")), "2026-12-31", "has passed"),
        (lambda text: parse_moment(text, at("2027-01-01")), "01/02/2027", "not a time like"),
        (lambda text: parse_moment(text, at("2027-01-01")), "90", "not a time like"),
        (lambda text: parse_moment(text, at("2027-01-01")), "9999-12-01", "hundred years"),
    ],
)
def test_a_bad_time_is_refused_with_its_cause(parse, text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@given(st.lists(st.sampled_from([*"0129-:,. ;Tdh", "Mon", "06:00", "24:00", "off", "2Mbit", "٣"])))
def test_any_text_is_parsed_or_refused(pieces):
    now, parsed = 1.8e9, []
    for parse in (parse_rates, parse_hours, lambda text: parse_moment(text, now) - now):
        try:
            parsed.append(parse("".join(pieces)))
        except InputError as error:
            parsed.append(len(str(error)))
    assert all(
        value > 0 if isinstance(value, int | float) else value.at(now) >= 0 for value in parsed
    )


def test_the_group_and_the_connections_share_one_ceiling():
    pacer, now = Pacer(1000), 10.0
    pacer.set_ceiling(500, now)
    for _ in range(100):
        now = max(pacer.reserve(50, now), pacer.charge(50, now))
    assert now - 10 == pytest.approx(20, abs=0.2)
    pacer.set_ceiling(inf, start := now)
    for _ in range(100):
        now = max(pacer.reserve(50, now), pacer.charge(50, now))
    assert now - start == pytest.approx(5, abs=0.2)
