"""Environments for offloading DNN tasks in a multi-user mobile edge system.

Importing the package registers ``MecCentral-v0`` with Gymnasium, and ``mec_team_v0`` with
PettingZoo where it has a registry.
"""

import gymnasium as _gymnasium
import pettingzoo as _pettingzoo

from mec_gym._config import MecConfig
from mec_gym._parallel import NAME as _TEAM_NAME
from mec_gym._parallel import env, parallel_env
from mec_gym._scenario import load_scenario
from mec_gym._sources import BurstyArrivals, GaussMarkovFading, Source
from mec_gym._spaces import MecState, decode_action, decode_observation, encode_action
from mec_gym._tasks import TaskLog
from mec_gym._traces import ArrivalTrace, ChannelTrace

__version__ = "0.2.0"
__all__ = [
    "ArrivalTrace",
    "BurstyArrivals",
    "ChannelTrace",
    "GaussMarkovFading",
    "MecConfig",
    "MecState",
    "Source",
    "TaskLog",
    "decode_action",
    "decode_observation",
    "encode_action",
    "env",
    "load_scenario",
    "parallel_env",
]

_gymnasium.register(
    "MecCentral-v0",
    entry_point="mec_gym._central:MecCentralEnv",
    vector_entry_point="mec_gym._vector:MecVectorEnv",
)
if hasattr(_pettingzoo, "register"):
    _pettingzoo.register("parallel", _TEAM_NAME, entry_point="mec_gym:parallel_env")
    _pettingzoo.register("aec", _TEAM_NAME, entry_point="mec_gym:env")
