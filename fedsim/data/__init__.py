"""Data sets, their division among users, and users' files of vectors."""

from fedsim.data.catalogue import DATASETS, load, read
from fedsim.data.dataset import Dataset, hold_out
from fedsim.data.folders import cache_folder
from fedsim.data.partitions import Partition, partition
from fedsim.data.vectors import read_vectors

__all__ = [
    "DATASETS",
    "Dataset",
    "Partition",
    "cache_folder",
    "hold_out",
    "load",
    "partition",
    "read",
    "read_vectors",
]
