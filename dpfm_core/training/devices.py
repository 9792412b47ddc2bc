"""Where a run trains: its devices, processes and precision."""

from pathlib import Path

import torch
from lightning.fabric import Fabric
from lightning.fabric.loggers import TensorBoardLogger
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.strategies import DDPStrategy

from dpfm_core.errors import DpfmError
from dpfm_core.training.config import TrainConfig


def make_fabric(config: TrainConfig, folder: Path) -> Fabric:
    cuda = config.accelerator != "cpu" and torch.cuda.is_available()
    if config.accelerator == "cuda" and not cuda:
        raise DpfmError("accelerator: cuda was asked for, but PyTorch sees no GPU")
    if cuda and config.devices > torch.cuda.device_count():
        raise DpfmError(f"devices: {config.devices}, but PyTorch sees {torch.cuda.device_count()}")
    several = config.devices * config.nodes > 1
    return Fabric(
        accelerator="cuda" if cuda else "cpu",
        devices=config.devices,
        num_nodes=config.nodes,
        # A mix of losses may leave the refiner or the overlap head without a gradient.
        strategy=DDPStrategy(find_unused_parameters=True) if several else "auto",
        plugins=None if several else [LightningEnvironment()],  # ignore a cluster's variables
        precision="bf16-mixed" if config.precision == "bfloat16" else "32-true",
        loggers=TensorBoardLogger(folder, name="", version="tensorboard"),
    )
