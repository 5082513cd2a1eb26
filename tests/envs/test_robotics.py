from importlib import metadata

import mujoco
import pytest
from packaging.requirements import Requirement

import itpo_jax


@pytest.mark.parametrize("name", ["FetchReach-v4", "FrankaKitchen-v1"])
def test_a_task_builds_with_the_extras_mujoco_or_the_message_names_the_extra(name):
    extra = (Requirement(each) for each in metadata.requires("itpo-jax") if "'robotics'" in each)
    (bound,) = (each.specifier for each in extra if each.name == "mujoco")
    try:
        with itpo_jax.make_env(name) as env:
            assert "observation" in env.reset(seed=0)[0]
    except itpo_jax.ItpoError as error:
        assert mujoco.__version__ not in bound
        assert "`robotics` extra" in str(error)
