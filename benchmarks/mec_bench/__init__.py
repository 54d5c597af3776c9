"""Evaluation of policies, and the experiments behind the ``mec-gym`` command."""

from mec_bench.evaluation.evaluate import Evaluation, evaluate
from mec_bench.evaluation.latency import Latency

__all__ = ["Evaluation", "Latency", "evaluate"]
