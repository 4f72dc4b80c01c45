from pathlib import Path
from typing import Annotated

from . import options
from .options import option


def plan(
    popularity: options.Popularity,
    clients: options.Clients = None,
    files: options.Files = None,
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
) -> None:
    """Predict each scheme's load. It needs no server."""
    from codedcast_coding import analysis
    from codedcast_coding.schemes import explain, paper_setting
    from codedcast_host.units import format_size

    from ..display import print_json, progress_bar, show, table
    from ..forecast import RATES, forecast
    from ..inputs import Setting
    from ..plot import draw

    sizes = cache_files, cache_size, file_size, size_sigma
    scenario = Setting(
        popularity, clients, files, library, *sizes, active, batch, encoding, rate
    ).scenario()
    result = forecast(scenario, factor)
    groups = [len(group) for group in analysis.popularity_groups(scenario.popularity, factor)]
    bound = analysis.lower_bound(*paper_setting(scenario))
    text, repaid = explain(result.plan, scenario), result.rounds_to_repay(scenario.file_bytes)
    if plot is not None:
        with progress_bar() as report:
            draw(plot, scenario, factor, report)
    if json:
        print_json(
            {
                "files": len(scenario.sizes),
                "clients": len(scenario.caches),
                "file_bytes": scenario.file_bytes,
                "groups": groups,
                "rates": result.rates,
                "assume_infinite_files": [name for name in RATES if RATES[name][0]],
                "lower_bound": bound,
                "plan": text,
                "coding_helps": bool(result.plan.layouts),
                "placement_bytes": result.placement_bytes,
                "hpf_placement_bytes": result.hpf_placement_bytes,
                "rounds_to_repay": repaid,
            }
        )
        return
    hpf = result.rates["hpf"]
    rows = [
        (
            name + " *" * RATES[name][0],
            f"{load:.2f}",
            f"{hpf / load:.2f}x" if load else "-",
            RATES[name][1],
        )
        for name, load in result.rates.items()
    ]
    rows.append(("lower bound *", f"{bound:.2g}", "", "Theorem 2: no scheme can do better"))
    show(
        f"Predicted loads for {len(scenario.sizes):,} files and {len(scenario.caches):,} clients, "
        f"in files a round. The mean request is {format_size(scenario.file_bytes)}.",
        "",
        *table(("scheme", "load", "gain", ""), rows, (1, 2)),
        "* Assumes infinite files of one size. At real sizes these schemes send more, often far "
        "more: measure them with `codedcast simulate`.",
        "",
        f"Groups within a factor of {factor:g}: {', '.join(map(str, groups))} files.",
        f"auto: {text}",
        f"Placement sends about {format_size(result.placement_bytes)} once "
        f"(HPF: {format_size(result.hpf_placement_bytes)})"
        + (
            "." if repaid is None else f"; the saving repays the difference in {repaid:.0f} rounds."
        ),
    )
