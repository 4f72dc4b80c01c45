from pathlib import Path
from typing import Annotated

from . import options
from .options import option


@options.with_setting
def plan(
    setting: options.Setting,
    plot: Annotated[
        Path | None,
        option("Save a chart of the popularity and the loads as a PNG, SVG or PDF file.", "FILE"),
    ] = None,
    json: options.Json = False,
) -> None:
    """Predict each scheme's load on the link, without a server."""
    from codedcast_coding.planning import analysis
    from codedcast_coding.planning.schemes import explain, paper_setting

    from ..display import print_json, progress_bar, show
    from ..inputs import load_scenario
    from ..planning.loads import PAPER_RATES, describe, draw, forecast

    scenario, factor = load_scenario(setting), setting.factor
    result = forecast(scenario, factor)
    groups = [len(group) for group in analysis.popularity_groups(scenario.popularity, factor)]
    bound = analysis.lower_bound(*paper_setting(scenario))
    text, repaid = explain(result.plan, scenario), result.rounds_to_repay(scenario.file_bytes)
    if plot is not None:
        with progress_bar() as report:
            draw(plot, scenario, factor, report, setting.cache_size)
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
