"""Evaluation of policies, and the experiments behind the ``mec-gym`` command."""

from mec_bench._evaluate import Evaluation, evaluate
from mec_bench._latency import Latency

__all__ = ["Evaluation", "Latency", "evaluate"]
