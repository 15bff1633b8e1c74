"""The users' side: local training, clipping and the Flower ClientApp."""

from fedsim.clients.algorithm import User
from fedsim.clients.app import PrivateClient, client_app
from fedsim.clients.local import LocalTraining
from fedsim.clients.policy import NodePolicy
from fedsim.clients.trainer import LocalTrainer

__all__ = ["LocalTrainer", "LocalTraining", "NodePolicy", "PrivateClient", "User", "client_app"]
