"""Reproduces D4RL's physics on today's MuJoCo.

D4RL was recorded before two changes to the engine: MuJoCo 2.1.1 gave capsules their exact
inertia, and 3.5.0 made a contact's margin the sum of two geoms' margins instead of the larger.
"""

from collections.abc import Callable
from importlib import resources
from typing import Any, ClassVar
from xml.etree import ElementTree

import gymnasium
import mujoco
import numpy as np
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv

_MARGINS_ADD_UP_SINCE = (3, 5)


def legacy_model(asset: str, edit: Callable[[mujoco.MjSpec], None]) -> mujoco.MjModel:
    """Compiles one of Gymnasium's models, changed by `edit`, as MuJoCo 2.1.0 would have."""
    root = ElementTree.fromstring(
        resources.files("gymnasium.envs.mujoco").joinpath("assets", asset).read_text()
    )
    compiler = root.find("compiler")
    assert compiler is not None
    # MuJoCo is dropping this attribute, so the scaling is done below.
    total_mass = compiler.attrib.pop("settotalmass", None)
    compiler.set("inertiafromgeom", "auto")
    xml = ElementTree.tostring(root, encoding="unicode")

    inertias = _with_cylinders(xml)
    scale = float(total_mass) / inertias.body_mass.sum() if total_mass else 1.0
    spec = mujoco.MjSpec.from_string(xml)
    for index, body in enumerate(spec.bodies[1:], start=1):
        body.explicitinertial = True
        body.mass = scale * inertias.body_mass[index]
        body.inertia = scale * inertias.body_inertia[index]
        body.ipos = inertias.body_ipos[index]
        body.iquat = inertias.body_iquat[index]
    edit(spec)
    model = spec.compile()
    if tuple(map(int, mujoco.__version__.split(".")[:2])) >= _MARGINS_ADD_UP_SINCE:
        model.geom_margin[:] /= 2
        model.body_margin[:] /= 2
    return model


def _with_cylinders(xml: str) -> mujoco.MjModel:
    """Returns the model with each capsule as the old engine weighed it: as a longer cylinder."""
    spec = mujoco.MjSpec.from_string(xml)
    for geom in spec.geoms:
        if geom.type != mujoco.mjtGeom.mjGEOM_CAPSULE:
            continue
        geom.type = mujoco.mjtGeom.mjGEOM_CYLINDER
        radius = geom.size[0]
        if np.isnan(geom.fromto[0]):
            geom.size[1] += radius / 2
        else:
            start, end = np.split(np.array(geom.fromto), 2)
            extra = (end - start) / np.linalg.norm(end - start) * radius / 2
            geom.fromto = np.concatenate([start - extra, end + extra])
    return spec.compile()


class LegacyEnv(MujocoEnv):
    """This Gymnasium MuJoCo environment takes its model from `legacy_model`."""

    metadata: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "render_modes": ["human", "rgb_array", "depth_array"]
    }

    def __init__(self, asset: str, frame_skip: int, observation_size: int, **kwargs: Any) -> None:
        self._asset = asset
        space = gymnasium.spaces.Box(-np.inf, np.inf, (observation_size,), np.float64)
        super().__init__(asset, frame_skip, space, **kwargs)
        self.metadata = {**self.metadata, "render_fps": round(1 / self.dt)}  # type: ignore[misc]

    def _edit(self, spec: mujoco.MjSpec) -> None:
        """Changes the model beyond what the engine's version requires."""

    def _initialize_simulation(self) -> tuple[mujoco.MjModel, mujoco.MjData]:
        model = legacy_model(self._asset, self._edit)
        model.vis.global_.offwidth = max(model.vis.global_.offwidth, self.width)
        model.vis.global_.offheight = max(model.vis.global_.offheight, self.height)
        return model, mujoco.MjData(model)

    def _advance(self, action: np.ndarray) -> np.ndarray:
        """Steps the simulator, and returns the action as applied."""
        applied = np.clip(np.asarray(action, np.float64), -1.0, 1.0)
        self.do_simulation(applied, self.frame_skip)
        if self.render_mode == "human":
            self.render()
        return applied
