"""Run `codedcast replay` with changed rules, to measure what each rule is worth."""

import argparse
import gc
import time
from dataclasses import fields, replace

import numpy as np

from codedcast.inputs import load_trace
from codedcast.replay.comparison import compare
from codedcast.replay.workload import DAY, prepare
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules
from codedcast_host.units import parse_size

from .common import show


def varied(settings):
    """Turn NAME=NUMBER settings into the keyword arguments of `compare`."""
    values = {name: float(value) for name, value in (each.split("=") for each in settings)}
    rules = {
        key: kind(**{f.name: values.pop(f.name) for f in fields(kind) if f.name in values})
        for key, kind in (("cache_rules", CacheRules), ("rules", SchedulerRules))
    }
    if values:
        raise SystemExit(f"no rule {', '.join(values)}")
    return rules


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace")
    parser.add_argument("clients", type=int)
    parser.add_argument("cache_size", type=parse_size)
    parser.add_argument("settings", nargs="*", metavar="RULE=NUMBER")
    parser.add_argument("--popularity", action="append", default=[])
    parser.add_argument("--warm-up", type=float, default=0, metavar="DAYS")
    parser.add_argument("--policies", nargs="+", default=["static", "codedcast"])
    parser.add_argument(
        "--scale", type=int, help="A coarser model than replay's, for quick trials."
    )
    options = parser.parse_intermixed_args()
    trace, given = load_trace(options.trace, None, options.popularity)
    caches = np.full(options.clients, options.cache_size)
    work = prepare(trace, caches, given)
    work, began = replace(work, given_scale=options.scale), time.monotonic()
    gc.set_threshold(100_000)
    policies, rules = ["lru", "hpf", *options.policies], varied(options.settings)
    outcomes = compare(
        work, options.warm_up * DAY, None, lambda _: None, policies=policies, **rules
    )
    figures = {name: [each.size / 1e9, each.peak / 1e6] for name, each in outcomes.items()}
    show(
        options.trace,
        clients=options.clients,
        settings=options.settings,
        scale=work.scale,
        gb_and_peak_megabits={name: np.round(each, 3).tolist() for name, each in figures.items()},
        causes_gb={c: round(n / 1e9, 1) for c, n in outcomes[policies[-1]].causes.items()},
        plan=outcomes[policies[-1]].plan,
        seconds=round(time.monotonic() - began),
    )


if __name__ == "__main__":
    main()
