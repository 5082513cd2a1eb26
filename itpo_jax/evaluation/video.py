"""Records one episode of the base policy and one of the adapted, side by side."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import gymnasium
import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from tqdm import tqdm

from itpo_jax.control.bound import bind
from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.errors import require
from itpo_jax.envs.tasks import Task
from itpo_jax.evaluation import conditions
from itpo_jax.evaluation.episodes import play
from itpo_jax.run.record import Run
from itpo_jax.store.files import MARK, is_marked, replacing, require_replaceable

_HEIGHT, _MOST_FRAMES_PER_SECOND = 320, 25


def require_renderer(task: Task, path: Path) -> None:
    require(path.suffix in (".gif", ".mp4"), f"Give {path} the suffix .gif or .mp4.")
    require(
        path.suffix == ".gif" or importlib.util.find_spec("imageio_ffmpeg") is not None,
        "An .mp4 needs itpo-jax's `video` extra. Install it, or name a .gif.",
    )
    require_replaceable(path, is_marked, "video")
    # In a process of its own, because OpenGL without a display can abort one.
    fields = json.dumps({"name": task.name, "env_id": task.env_id, "env_spec": task.env_spec})
    probe = subprocess.run([sys.executable, "-m", __name__, fields], capture_output=True, text=True)
    last_line = probe.stderr.strip().rpartition("\n")[2]
    require(
        probe.returncode == 0,
        f"Nothing here can render {task.env_id} ({last_line}). For MuJoCo with no display, set "
        "MUJOCO_GL=egl on a GPU, or MUJOCO_GL=osmesa with libosmesa6. Or leave out --video.",
    )


class _Camera(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, label: str, every: int, frames: list[Any]) -> None:
        super().__init__(env)
        self._label, self._every, self._frames = label, every, frames
        self._steps, self._earned = 0, 0.0

    def step(self, action: Any) -> Any:
        outcome = _, reward, terminal, cut, _ = self.env.step(action)
        self._steps, self._earned = self._steps + 1, self._earned + float(reward)
        if self._steps % self._every == 0 or terminal or cut:
            image = Image.fromarray(np.asarray(self.env.render()))
            # Video codecs want sides that divide by 16.
            image = image.resize((16 * round(image.width / image.height * _HEIGHT / 16), _HEIGHT))
            text = f"{self._label}: return {self._earned:,.0f}" + " (ended)" * bool(terminal)
            font = ImageFont.load_default(16)
            ImageDraw.Draw(image).text(
                (8, 8), text, "white", font, stroke_width=2, stroke_fill="black"
            )
            self._frames.append(np.asarray(image))
        return outcome


def record(
    run: Run,
    control: ControlSettings,
    seed: int,
    limit: int | None,
    path: Path,
    change: str | None = None,
) -> None:
    """Writes the video, in which the shorter episode keeps its last frame."""
    with run.task.make() as env:
        rate = env.metadata.get("render_fps", _MOST_FRAMES_PER_SECOND)
    every = int(np.ceil(rate / _MOST_FRAMES_PER_SECOND))
    films: list[list[np.ndarray]] = []
    for label, planner in bind(run, control)._asdict().items():
        films.append([])

        def make_env(label: str = label) -> gymnasium.Env:
            env = conditions.make_env(
                run, control, change, max_episode_steps=limit, render_mode="rgb_array"
            )
            return _Camera(env, label, every, films[-1])

        with tqdm(desc=f"filming {label}", unit="step") as bar:
            list(play([planner], make_env, run.spaces, [[seed]], 1, bar.update))
    count = max(map(len, films))
    frames = [np.hstack([film[min(i, len(film) - 1)] for film in films]) for i in range(count)]
    timing: dict[str, Any] = {
        "fps": rate / every,
        "output_params": ["-metadata", f"comment={MARK}"],
    }
    if path.suffix == ".gif":
        timing = {"duration": 1000 * every / rate, "loop": 0, "comment": MARK}
    # Without this, imageio starts ffmpeg with a full fork, which can hang once JAX has started.
    os.environ.setdefault("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")
    with replacing(path) as temporary:
        iio.imwrite(temporary, frames, **timing)


if __name__ == "__main__":
    with Task(**json.loads(sys.argv[1])).make(render_mode="rgb_array") as probed:
        probed.reset(seed=0)
        require(np.ndim(probed.render()) == 3, "the environment draws no images")  # type: ignore[arg-type]
