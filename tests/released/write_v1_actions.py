"""Writes v1_actions.json: how commit e4a800f acted on the runs of v1.zip, without its guard.

Run it in a folder with that archive unpacked, and with a checkout of e4a800f on PYTHONPATH.
"""

import json
from pathlib import Path

import itpo_jax
from experiments import train

expected = json.loads(Path("expected.json").read_text())
assert train.main([*expected["commands"]["train"]["half"], "--run_dir=half"]) == 0
cases = []
for run in ("half", "own", "sac_rnd", "td3_bc", "iql", "cql"):
    for settings in ({"leash": 0}, {"update": "paper", "M": 8, "eta": 0.3}):
        controller = itpo_jax.load_controller(run, **settings)
        controller.reset(seed=3)
        actions = [float(controller.act(each)[0]) for each in expected["observations"]]
        cases.append(json.dumps([run, settings, actions]))
Path("v1_actions.json").write_text("[\n" + ",\n".join(cases) + "\n]\n")
