"""Everything that a user should be told about a configuration."""

from mec_gym.catalog.models import model_of
from mec_gym.catalog.scenarios import nearest_scenario
from mec_gym.core.config import Config, source_cautions


def idle_message(field: str, reason: str) -> str:
    return f"{field} has no effect here, because {reason}"


def config_cautions(config: Config) -> list[str]:
    """Those of its sources, of its model, and of fields that were set in vain."""
    found = source_cautions(config) + model_of(config).cautions(config)
    if idle := config.idle_fields():
        _, changed = nearest_scenario(config)
        found += [idle_message(field, idle[field]) for field in changed if field in idle]
    return found
