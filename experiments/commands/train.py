"""`fedsim train`: a simulated federation."""

from pathlib import Path
from typing import Any

from fedsim.experiments.settings import TrainConfig
from fedsim.experiments.training import outcome, simulation, task
from fedsim.experiments.training.server import Server, starting_position

Config = TrainConfig

# Small enough that the allocator reuses a reply's memory and does not map it afresh.
MESSAGE_BYTES = 2**24


def run(config: TrainConfig, folder: Path) -> dict[str, Any]:
    task.check_early(config)
    position, dataset = starting_position(config, folder), task.load_data(config)
    server = Server(
        config,
        dataset,
        folder,
        position,
        repeatable=config.seed is not None,
        message_bytes=MESSAGE_BYTES,
    )
    trainer = simulation.build_trainer(config, dataset, position.public_seed)
    with simulation.simulated_grid(config, trainer, server.mechanism, position.public_seed) as grid:
        server.train(grid)
    return outcome.conclude(server, trainer.path)
