"""Names the two policies of a controller, so that an episode log can tell whose returns it has."""

from itpo_jax.control.model import digests_for
from itpo_jax.control.settings import ControlSettings
from itpo_jax.core.digests import json_digest
from itpo_jax.core.migrate import identity_settings
from itpo_jax.deploy.programs import PolicyIds
from itpo_jax.run.record import Run


def policy_ids(run: Run, control: ControlSettings) -> PolicyIds:
    """Returns digests of all that decides how the base policy and the controller act."""
    base = json_digest([run.policy.digest if run.policy else run.digests([run.agent_name])])
    if not (control.leaves_base or run.objective):  # it differs only where the plant has changed
        return PolicyIds(base=base, adapted=base)
    weights, settings = digests_for(run, control.choices), identity_settings(control.flat())
    adapted = json_digest([base, weights, settings])
    # The base policy knows nothing of an objective, so it must not take turns with the controller.
    return PolicyIds(base=adapted if run.objective else base, adapted=adapted)
