"""D4RL's three evaluation mazes. Needs no simulator."""

import dataclasses

import numpy as np

CELL = 4.0
GOAL_RADIUS = 0.5


@dataclasses.dataclass(frozen=True)
class Maze:
    env_id: str
    step_limit: int
    rows: tuple[str, ...]  # "#" wall, "S" start, "G" goal

    def centres(self, mark: str) -> np.ndarray:
        """The (x, y) of each cell with this mark. The start is the origin; y grows with the row."""
        cells = np.argwhere(np.array([list(row) for row in self.rows]) == mark)
        return CELL * (cells[:, ::-1] - 1)


MAZES = {
    "umaze": Maze("itpo/AntMaze-Umaze-v0", 700, ("#####", "#S..#", "###.#", "#G..#", "#####")),
    "medium": Maze(
        "itpo/AntMaze-Medium-v0",
        1000,
        (
            "########",
            "#S.##..#",
            "#..#...#",
            "##...###",
            "#..#...#",
            "#.#..#.#",
            "#...#.G#",
            "########",
        ),
    ),
    "large": Maze(
        "itpo/AntMaze-Large-v0",
        1000,
        (
            "############",
            "#S...#.....#",
            "#.##.#.#.#.#",
            "#......#...#",
            "#.####.###.#",
            "#..#.#.....#",
            "##.#.#.#.###",
            "#..#...#.G.#",
            "############",
        ),
    ),
}
