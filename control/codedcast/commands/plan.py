from pathlib import Path
from typing import Annotated

from . import options
from .options import option


def plan(
    popularity: options.Popularity,
    clients: options.Clients = None,
    files: options.FileTable = None,
    library: options.Library = None,
    cache_files: options.CacheFiles = None,
    cache_size: options.CacheSizes = None,
    file_size: options.FileSize = None,
    size_sigma: options.SizeSigma = 0,
    active: options.Active = 1.0,
    batch: options.Batch = 1,
    factor: options.Factor = 2,
    encoding: options.Encoding = None,
    plot: Annotated[Path | None, option("Draw popularity and loads to a picture.", "FILE")] = None,
    json: options.Json = False,
    rate: options.Rate = None,
    name_column: options.NameColumn = None,
    count_column: options.CountColumn = None,
    size_column: options.SizeColumn = None,
    follow_links: options.FollowLinks = False,
) -> None:
    """Predict each scheme's load. It needs no server."""
    from codedcast_coding.planning import analysis
    from codedcast_coding.planning.schemes import explain, paper_setting

    from ..display import print_json, progress_bar, show
    from ..inputs import Setting
    from ..planning.loads import PAPER_RATES, describe, forecast
    from ..planning.plot import draw

    sizes = cache_files, cache_size, file_size, size_sigma
    reading = (name_column, count_column, size_column), follow_links
    scenario = Setting(
        popularity, clients, files, library, *sizes, active, batch, encoding, rate, *reading
    ).scenario()
    result = forecast(scenario, factor)
    groups = [len(group) for group in analysis.popularity_groups(scenario.popularity, factor)]
    bound = analysis.lower_bound(*paper_setting(scenario))
    text, repaid = explain(result.plan, scenario), result.rounds_to_repay(scenario.file_bytes)
    if plot is not None:
        with progress_bar() as report:
            draw(plot, scenario, factor, report, cache_size)
    if json:
        print_json(
            {
                "files": len(scenario.sizes),
                "clients": len(scenario.caches),
                "file_bytes": scenario.file_bytes,
                "groups": groups,
                "rates": result.rates,
                "assume_infinite_files": list(PAPER_RATES),
                "lower_bound": bound,
                "plan": text,
                "coding_helps": bool(result.plan.layouts),
                "placement_bytes": result.placement_bytes,
                "hpf_placement_bytes": result.hpf_placement_bytes,
                "rounds_to_repay": repaid,
            }
        )
        return
    show(*describe(scenario, result, text, groups, factor, bound))
