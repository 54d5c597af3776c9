"""Evaluation of policies, and the experiments behind the ``mec-gym`` command."""

from mec_bench.evaluation.evaluate import evaluate
from mec_bench.evaluation.latency import Latency
from mec_bench.evaluation.result import Evaluation

__all__ = ["Evaluation", "Latency", "evaluate"]
