"""Keeps alive the module paths that released versions wrote into pickles, specs and scripts."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "mec_gym._config": "mec_gym",  # MecConfig
    "mec_gym._sources": "mec_gym",  # GaussMarkovFading, BurstyArrivals
    "mec_gym._traces": "mec_gym",  # ChannelTrace, ArrivalTrace
    "mec_gym._spaces": "mec_gym",  # MecState
    "mec_gym._tasks": "mec_gym",  # TaskLog
    "mec_gym._central": "mec_gym",  # MecCentralEnv
    "mec_gym._vector": "mec_gym",  # MecVectorEnv
    "mec_gym._scenario": "mec_gym.catalog.stored",  # AbsentSource
    "mec_agents._bound": "mec_agents",  # Bound
    "mec_bench._evaluate": "mec_bench",  # Evaluation
    "mec_bench._latency": "mec_bench",  # Latency
    "mec_bench._cli": "mec_bench.cli.main",  # the script of an editable install
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that look through all modules must not set off imports.
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def forward() -> None:
    for name in _MOVED:
        sys.modules.setdefault(name, _Forwarder(name))
