"""Print every published table beside ours."""

import importlib

PAPERS = (
    "fecundability",
    "marginal",
    "interim",
    "interim_simulation",
    "williams",
    "stepped_wedge",
    "meta",
)

for name in PAPERS:
    module = importlib.import_module(f"experiments.{name}")
    print(f"\n\n== {module.__doc__}")
    module.main()
