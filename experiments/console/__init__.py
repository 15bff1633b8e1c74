"""What a person sees while fedsim works."""

from fedsim.experiments.console.messages import log_to_terminal, print_summary, showing_messages
from fedsim.experiments.console.progress import Progress
from fedsim.experiments.console.streams import sturdy_streams

__all__ = ["Progress", "log_to_terminal", "print_summary", "showing_messages", "sturdy_streams"]
