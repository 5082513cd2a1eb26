"""A preset may change between releases. A stored run goes on with the values that it began with."""

from itpo_jax.core.settings import Changes, Scalar

EDITION = 2
# The settings whose presets each edition changed.
_REVISED = {
    2: (
        *(
            f"{s}.{n}"
            for s in ("diffusion", "meanflow")
            for n in ("predicts", "steps", "width", "depth")
        ),
        *(f"rebrac.actor_{name}" for name in ("every", "learning_rate", "decay", "penalty")),
        "rebrac.final_rate",
    )
}


def kept_since(edition: int, stored: Changes) -> dict[str, Scalar]:
    """Those of a run's settings that a later edition would choose otherwise."""
    names = (name for later, own in _REVISED.items() if later > edition for name in own)
    return {name: stored[name] for name in names}
