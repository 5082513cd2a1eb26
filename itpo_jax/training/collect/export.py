"""Writes the collector's buffer as a Minari dataset."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import gymnasium
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_dataset import parse_dataset_id
from minari.storage.datasets_root_dir import get_dataset_path

from itpo_jax.core.errors import ItpoError, require
from itpo_jax.envs.spaces import Spaces
from itpo_jax.envs.tasks import Task
from itpo_jax.training.collect.replay import Replay


def require_new_id(dataset_id: str) -> None:
    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError) as error:
        raise ItpoError(
            f"{dataset_id!r} is not a Minari id. Use one like mine/replay-v0."
        ) from error
    path = get_dataset_path(dataset_id)
    require(not path.exists(), f"{path} already exists. Choose another --dataset_id, or delete it.")


def write_dataset(
    dataset_id: str, task: Task, replay: Replay, spaces: Spaces, description: str
) -> Path:
    low, high = task.reference_returns or (None, None)
    with task.make() as env, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`(author|author_email|code_permalink)` is set to None")
        minari.create_dataset_from_buffers(
            dataset_id,
            list(_episodes(replay, spaces, env.observation_space)),
            env=env,
            eval_env=env,
            algorithm_name="SAC",
            description=description,
            ref_min_score=low,
            ref_max_score=high,
        )
    return Path(get_dataset_path(dataset_id))


def _episodes(replay: Replay, spaces: Spaces, space: gymnasium.Space) -> Iterator[EpisodeBuffer]:
    """Yields the buffer's episodes in the environment's own structure and units."""
    for episode in replay.episodes():
        states = np.vstack([episode.observations, episode.next_observations[-1:]])
        yield EpisodeBuffer(
            observations=spaces.unflatten(states, space),
            actions=spaces.from_unit(episode.actions),
            rewards=episode.rewards,
            terminations=episode.terminals,
            truncations=episode.ends & ~episode.terminals,
        )
