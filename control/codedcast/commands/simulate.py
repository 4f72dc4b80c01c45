import time
from typing import Annotated

from codedcast_coding.errors import CodedcastError

from . import options
from .options import option


@options.with_setting
def simulate(
    setting: options.Setting,
    scheme: options.Scheme = "auto",
    rounds: Annotated[int, option("The number of rounds of random requests.", "R", min=1)] = 10,
    seed: Annotated[
        int, option("The seed for the random requests and the files' content.", "N", min=0)
    ] = 0,
    json: options.Json = False,
) -> None:
    """Measure a scheme's load by coding real bytes, without a network."""
    import numpy as np

    from codedcast_coding.planning.schemes import PAPER_SCHEMES, explain, make_plan
    from codedcast_coding.planning.simulator import Simulation, random_requests
    from codedcast_protocol.control.admin import Progress

    from ..display import print_json, progress_bar, show
    from ..inputs import load_scenario

    scenario = load_scenario(setting)
    plan, predicted = make_plan(scheme, scenario, factor=setting.factor)
    simulation, random = Simulation(plan, scenario, seed), np.random.default_rng(seed)
    results, started = [], time.monotonic()
    with progress_bar() as report:
        for done in range(rounds):
            report(Progress("simulating", done, rounds))
            results.append(simulation.run(random_requests(scenario, random)))
    loads = np.array([result.payload_bytes for result in results]) / scenario.file_bytes
    hpf = float(np.mean([result.hpf_bytes for result in results])) / scenario.file_bytes
    spread = float(loads.std(ddof=1)) if rounds > 1 else 0.0
    verified, failed = sum(r.verified for r in results), sum(r.failed for r in results)
    if json:
        print_json(
            {
                "scheme": scheme,
                "rate": float(loads.mean()),
                "deviation": spread,
                "standard_error": spread / rounds**0.5,
                "rates": loads.tolist(),
                "predicted_rate": predicted,
                "hpf_rate": hpf,
                "file_bytes": scenario.file_bytes,
                "verified": verified,
                "failed": failed,
                "seconds": time.monotonic() - started,
            }
        )
    else:
        ideal = ", for infinitely large files" * (scheme in PAPER_SCHEMES)
        show(
            f"{scheme}: {explain(plan, scenario)}",
            f"Measured load: {loads.mean():.2f} files a round over {rounds:,} rounds "
            f"(standard deviation {spread:.2f}, from {loads.min():.2f} to {loads.max():.2f}).",
            f"Predicted load: {predicted:.2f}{ideal}.",
            f"Ordinary caches on the same requests: {hpf:.2f}.",
            f"{verified:,} requests verified, {failed:,} failed.",
        )
    if failed:
        raise CodedcastError(f"{failed:,} requests did not decode to the original file")
