"""The server's side: Flower strategies that aggregate private reports."""

from fedsim.strategies.optimizer import Server, ServerOptimizer
from fedsim.strategies.strategy import CorrelatedStrategy, IndependentStrategy, strategy_for

__all__ = ["CorrelatedStrategy", "IndependentStrategy", "Server", "ServerOptimizer", "strategy_for"]
