"""Defines D4RL's three evaluation mazes, with no simulator."""

import dataclasses

import numpy as np

CELL = 4.0
GOAL_RADIUS = 0.5


@dataclasses.dataclass(frozen=True)
class Maze:
    env_id: str
    step_limit: int
    rows: tuple[str, ...]  # "#" wall, "S" start, "G" goal, "g" a goal of the `play` data
    plays_to_goal: bool = True  # whether "G" is one of those too

    def centres(self, mark: str) -> np.ndarray:
        """Returns the (x, y) of each cell with this mark.

        The start is the origin; y grows with the row.
        """
        cells = np.argwhere(np.array([list(row) for row in self.rows]) == mark)
        return CELL * (cells[:, ::-1] - 1)

    @property
    def play_goals(self) -> np.ndarray:
        return np.concatenate([self.centres("g"), self.centres("G")][: 1 + self.plays_to_goal])

    @property
    def free(self) -> np.ndarray:
        return np.concatenate([self.centres(mark) for mark in "S.gG"])


MAZES = {
    "umaze": Maze("itpo/AntMaze-Umaze-v0", 700, ("#####", "#S..#", "###.#", "#G..#", "#####")),
    "medium": Maze(
        "itpo/AntMaze-Medium-v0",
        1000,
        (
            "########",
            "#S.##..#",
            "#..#..g#",
            "##...###",
            "#..#...#",
            "#g#..#.#",
            "#...#gG#",
            "########",
        ),
        plays_to_goal=False,
    ),
    "large": Maze(
        "itpo/AntMaze-Large-v0",
        1000,
        (
            "############",
            "#S...#g....#",
            "#.##.#.#.#.#",
            "#....g.#..g#",
            "#.####.###.#",
            "#.g#.#.....#",
            "##.#.#.#.###",
            "#..#g.g#.G.#",
            "############",
        ),
    ),
}


def heading_observation(state: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """Returns the ant's state without x and y, then a unit vector for the walker to follow."""
    return np.concatenate([state[2:], heading / max(np.linalg.norm(heading), 1e-9)])


def draw_goal(centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws D4RL's goal in the cell with this centre."""
    return np.asarray(centre + rng.uniform(0, 1, 2) + rng.uniform(0, 0.5, 2))
