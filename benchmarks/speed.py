"""Race mcstat against its peers: ``python benchmarks/speed.py [race ...]``."""

import importlib
import sys

import mcstat

RACES = {
    "long-run": "race_overheads.long_run",  # first, before a peer raises the peak memory
    "asian": "race_asian.path_steps",
    "tolerance": "race_asian.to_tolerance",
    "heston": "race_heston.steps",
    "american": "race_american.put",
    "sequences": "race_draws.sequences",
    "variates": "race_draws.variates",
    "small-calls": "race_overheads.small_calls",
    "threads": "race_overheads.two_threads",
    "functions": "race_functions.functions",
    "import": "race_overheads.import_time",
    "stages": "stages.shares",
    "long-paths": "scaling.long_paths",
    "scaling": "scaling.tenfold",
    "interrupts": "scaling.interrupts",
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(RACES):
        sys.exit(f"Unknown races {sorted(unknown)}. Choose from {list(RACES)}.")
    mcstat.show_config()
    for name in sys.argv[1:] or RACES:
        module, function = RACES[name].split(".")
        getattr(importlib.import_module(module), function)()
