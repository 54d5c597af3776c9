"""The list of models. A new model is a folder, and an entry here."""

from mec_gym.core.config import Config
from mec_gym.core.model import Model
from mec_gym.queues import model as queues
from mec_gym.split import model as split

MODELS = {model.name: model for model in (queues.MODEL, split.MODEL)}
DEFAULT = queues.MODEL
SCENARIOS = {name: model for model in MODELS.values() for name in model.scenarios}


def model_of(config: Config) -> Model:
    return next(model for model in MODELS.values() if isinstance(config, model.config))
