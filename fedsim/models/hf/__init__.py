"""Hugging Face models, as the network that is trained or as a frozen encoder."""

from fedsim.models.hf.model import Scores, adapt, build, count, node_for, save_extras, unwrap

__all__ = ["Scores", "adapt", "build", "count", "node_for", "save_extras", "unwrap"]
