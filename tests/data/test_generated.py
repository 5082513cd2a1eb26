"""The data generated from the collector's snapshots."""

import numpy as np
import pytest

from itpo_jax import ItpoError, load_dataset
from itpo_jax.data.generate import generated
from itpo_jax.envs.tasks import known_task


@pytest.mark.parametrize(
    ("body", "low", "high"),
    [("hopper", 1000, 1900), ("walker2d", 2800, 4200), ("halfcheetah", 4400, 5400)],
)
def test_the_last_snapshot_plays_at_d4rls_medium_level(body, low, high):
    rows = generated.generate(known_task(f"{body}-medium"), 5000)
    episodes = rows["terminals"].sum() + rows["timeouts"][:-1].sum()
    last_whole = np.flatnonzero((rows["terminals"] + rows["timeouts"])[:-1])[-1]
    assert low < rows["rewards"][: last_whole + 1].sum() / episodes < high


@pytest.mark.parametrize("kind", generated.KINDS)
@pytest.mark.parametrize("body", ["hopper", "walker2d", "halfcheetah"])
def test_each_kind_is_generated_offline_and_cached(body, kind, tmp_path, monkeypatch):
    monkeypatch.setenv("ITPO_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(generated, "ROWS", 300)
    data = load_dataset("generated", env=f"{body}-{kind}")
    assert (len(data), data.origin.source) == (300, "generated")
    assert data.has_next.all()
    monkeypatch.setattr(generated, "generate", None)
    assert load_dataset("generated", env=f"{body}-{kind}").fingerprint() == data.fingerprint()


def test_snapshots_stay_small_and_other_kinds_are_refused():
    assert sum(path.stat().st_size for path in generated.SNAPSHOTS.iterdir()) < 6e6
    with pytest.raises(ItpoError, match="no generated data for hopper-expert"):
        load_dataset("generated", env="hopper-expert")
